//! Checking and preparing a mount point, without hanging on a mount that is dead.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, bail, ensure};
use rustix::io::Errno;

use super::Folder;

/// An absolute path without links, as far as it exists.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).with_context(|| format!("cannot use the path {path:?}"))?;
    match (fs::canonicalize(&absolute), absolute.parent().zip(absolute.file_name())) {
        (Ok(resolved), _) => Ok(resolved),
        (Err(_), Some((parent, name))) => Ok(resolve(parent)?.join(name)),
        (Err(error), None) => Err(error).with_context(|| format!("cannot use the path {path:?}")),
    }
}

/// The mount table writes awkward bytes as a backslash and three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(<[u8]>::split_first_chunk::<3>) {
        bytes.push(digits.iter().fold(0, |byte: u8, digit| byte << 3 | digit & 7));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

/// What the mount table has as the source of a stripefs at `path`, which is usually its cluster's folder.
pub fn source_of(path: &Path) -> Result<Option<PathBuf>> {
    let table = fs::read("/proc/self/mounts").context("cannot read the mount table")?;
    let source = |line: &[u8]| match line.split(|byte| *byte == b' ').collect::<Vec<_>>()[..] {
        [source, at, b"fuse.stripefs", ..] if unescape(at) == path => Some(unescape(source)),
        _ => None,
    };
    Ok(table.rsplit(|byte| *byte == b'\n').find_map(source))
}

/// The source and the mount point of the filesystem that a resolved path is on.
pub fn mount_holding(path: &Path) -> Result<(PathBuf, PathBuf)> {
    let table = fs::read("/proc/self/mounts").context("cannot read the mount table")?;
    let mount = |line: &[u8]| {
        let mut fields = line.split(|byte| *byte == b' ').map(unescape);
        fields.next().zip(fields.next()).filter(|(_, point)| path.starts_with(point))
    };
    let deepest = table
        .split(|byte| *byte == b'\n')
        .filter_map(mount)
        .max_by_key(|(_, point)| point.components().count());
    deepest.with_context(|| format!("the mount table has no filesystem for {path:?}"))
}

fn is_stripefs(path: &Path) -> Result<bool> {
    Ok(source_of(path)?.is_some())
}

fn is_dead(path: &Path) -> bool {
    // Opening a directory always reaches the mount's process, where `stat` may be answered from a cache.
    fs::read_dir(path)
        .is_err_and(|error| matches!(Errno::from_io_error(&error), Some(Errno::NOTCONN | Errno::CONNABORTED)))
}

/// Takes away a mount whose process has died.
pub fn clear_if_dead(path: &Path) -> Result<()> {
    while is_stripefs(path)? && is_dead(path) {
        stripefs_mountd::detach(path)
            .with_context(|| format!("cannot unmount the dead mount at {path:?}"))?;
    }
    Ok(())
}

/// Changes nothing.
pub fn check(path: &Path, folder: &Folder) -> Result<()> {
    stripefs_mountd::check_fuse_access().map_err(anyhow::Error::msg)?;
    ensure!(
        !folder.0.starts_with(path),
        "mounting at {path:?} would hide the cluster's own folder; choose another mount point"
    );
    if is_stripefs(path)? {
        ensure!(is_dead(path), "{path:?} is already mounted; unmount it, or choose another mount point");
        return Ok(());
    }
    match fs::metadata(path) {
        Ok(found) if !found.is_dir() => bail!("{path:?} is not a directory; choose another mount point"),
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            bail!("cannot mount at {path:?}: {error}; choose another mount point")
        }
        _ => Ok(()),
    }
}

pub fn prepare(path: &Path) -> Result<()> {
    clear_if_dead(path)?;
    fs::create_dir_all(path).with_context(|| format!("cannot make the mount point {path:?}"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn escapes_in_the_mount_table_are_undone() {
        assert_eq!(super::unescape(br"/a\040b\134c\012"), std::path::Path::new("/a b\\c\n"));
    }
}
