//! Whether nodes of this machine would fail together, since they are on one disk.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::{fs, io};

use anyhow::{Context, Result};
use rustix::fs::{major, minor};

use super::Finding;
use crate::local::{Cluster, mountpoint};

/// The whole disks under a block device, given by its folder in sysfs: through partitions, LVM, RAID and encryption.
fn disks_under(device: &Path) -> io::Result<BTreeSet<String>> {
    let device = fs::canonicalize(device)?;
    if fs::exists(device.join("partition"))? {
        return disks_under(&device.join(".."));
    }
    let mut disks = BTreeSet::new();
    if fs::exists(device.join("slaves"))? {
        for lower in fs::read_dir(device.join("slaves"))? {
            disks.extend(disks_under(&lower?.path())?);
        }
    }
    if disks.is_empty() {
        disks.extend(device.file_name().map(|name| name.to_string_lossy().into()));
    }
    Ok(disks)
}

/// Where no disk can be named, the filesystem stands for one.
fn disks_of(folder: &Path) -> Result<BTreeSet<String>> {
    // A store that has yet to be made will be on its parent's disk.
    let existing = fs::canonicalize(folder.ancestors().find(|path| path.exists()).unwrap_or(folder))?;
    let (source, point) = mountpoint::mount_holding(&existing)?;
    // Each btrfs subvolume has a device number of its own, which is no disk's.
    let number = match fs::metadata(&source) {
        Ok(found) if source.is_absolute() && found.file_type().is_block_device() => found.rdev(),
        _ => fs::metadata(&point)?.dev(),
    };
    let name = format!("{}:{}", major(number), minor(number));
    match disks_under(&Path::new("/sys/dev/block").join(&name)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            Ok([format!("the filesystem {name}")].into())
        }
        disks => Ok(disks?),
    }
}

pub fn check(Cluster { folder, config }: &Cluster) -> Result<Finding> {
    let mut nodes = folder.own_nodes()?;
    nodes.retain(|node| config.members().any(|member| member == *node));
    let mut nodes_by_disk = BTreeMap::<String, Vec<String>>::new();
    for node in &nodes {
        let path = folder.node(*node);
        for disk in disks_of(&path).with_context(|| format!("cannot find the disk of {path:?}"))? {
            nodes_by_disk.entry(disk).or_default().push(node.to_string());
        }
    }
    let shared = nodes_by_disk.iter().filter(|(_, nodes)| nodes.len() > 1);
    Ok(
        match &Vec::from_iter(shared.map(|(disk, nodes)| format!("nodes {} share {disk}", nodes.join(", "))))
            [..]
        {
            [] if nodes.is_empty() => Finding::good("this folder runs no node"),
            [] => Finding::good("each node here has a disk of its own"),
            shared => Finding::bad(
                shared.join("; "),
                format!(
                    "They fail together, and the layout counts each as a disk. Stop them, and move each one's folder in {:?} to a disk of its own.",
                    folder.nodes()
                ),
            ),
        },
    )
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn partitions_and_volumes_lead_to_their_whole_disks() {
        let sysfs = tempfile::tempdir().unwrap();
        let at = |path: &str| sysfs.path().join(path);
        for folder in ["sda/slaves", "sda/sda2", "sdb", "md0/slaves", "dm-0/slaves"] {
            fs::create_dir_all(at(folder)).unwrap();
        }
        fs::write(at("sda/sda2/partition"), "2").unwrap();
        for (lower, link) in
            [("sda/sda2", "md0/slaves/sda2"), ("sdb", "md0/slaves/sdb"), ("md0", "dm-0/slaves/md0")]
        {
            symlink(at(lower), at(link)).unwrap();
        }
        assert_eq!(Vec::from_iter(disks_under(&at("dm-0")).unwrap()), ["sda", "sdb"]);
    }
}
