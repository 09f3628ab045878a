//! `stripefs layout`. `get` and `set` go through the mount, which checks the caller's permissions.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::XattrFlags;
use rustix::io::Errno;
use stripefs_driver::Driver;
use stripefs_layout::Layout;
use stripefs_mountd::{LAYOUT_XATTR, WARNING_XATTR};
use stripefs_wire::Identity;
use stripefs_wire::meta::{Kind, MetaOperation};

use super::inventory::{self, Inodes};
use super::warn;
use crate::Usage;
use crate::local::Cluster;
use crate::remote::Remote;
use crate::units::show_size;

struct Current {
    layout: String,
    unit_bytes: u64,
    width: usize,
    nodes: usize,
}

fn read(path: &Path) -> Result<Current> {
    let mut value = [0; 256];
    let length = match rustix::fs::getxattr(path, LAYOUT_XATTR, &mut value) {
        Err(Errno::NODATA | Errno::NOTSUP) => {
            bail!("{path:?} is not a file or directory in a stripefs mount")
        }
        read => read.with_context(|| format!("cannot read the layout of {path:?}"))?,
    };
    let text = String::from_utf8_lossy(&value[..length]);
    let parse = |mut words: std::str::SplitWhitespace| {
        let layout = crate::printable(words.next()?);
        Some(Current {
            layout,
            unit_bytes: words.next()?.parse().ok()?,
            width: words.next()?.parse().ok()?,
            nodes: words.next()?.parse().ok()?,
        })
    };
    parse(text.split_whitespace()).with_context(|| format!("{path:?} is not in a stripefs mount"))
}

pub fn get(path: &Path) -> Result<()> {
    let Current { layout, unit_bytes, width, .. } = read(path)?;
    println!("{layout} ({} units, {width} nodes to a file)", show_size(unit_bytes));
    Ok(())
}

pub fn set(directory: &Path, layout: &str, stripe_unit: Option<u64>) -> Result<()> {
    let current = read(directory)?;
    let found = directory.metadata().with_context(|| format!("cannot look at {directory:?}"))?;
    ensure!(
        found.is_dir(),
        "{directory:?} is a file, whose layout is fixed; set one on a directory, and copy the file into that"
    );
    let layout = Layout::parse(layout, current.nodes, stripe_unit.unwrap_or(current.unit_bytes))
        .map_err(|error| Usage(error.to_string()))?;
    let (value, user) = (format!("{layout} {}", layout.unit_bytes()), rustix::process::geteuid());
    match rustix::fs::setxattr(directory, LAYOUT_XATTR, value.as_bytes(), XattrFlags::empty()) {
        Err(Errno::PERM) if user.is_root() || user.as_raw() == found.uid() => {
            bail!(
                "{layout} can lose fewer nodes than the cluster's floor asks for; see `stripefs layout floor`"
            )
        }
        Err(Errno::PERM) => bail!("only root or the owner of {directory:?} may set its layout"),
        set => set.with_context(|| format!("cannot set the layout of {directory:?}"))?,
    }
    let mut warning = [0; 256];
    match rustix::fs::getxattr(directory, WARNING_XATTR, &mut warning) {
        Ok(0) => {}
        Ok(length) => warn(&String::from_utf8_lossy(&warning[..length])),
        Err(error) => warn(&format!(
            "{layout} is set, but whether it survives the loss of a machine is not known: {error}"
        )),
    }
    Ok(())
}

pub async fn floor(cluster: &Cluster, nodes: Option<u8>) -> Result<()> {
    let Some(floor) = nodes else {
        println!("{}", Remote::observer(cluster)?.overview().await?.floor);
        return Ok(());
    };
    let remote = Remote::new(cluster, Identity::Admin)?;
    remote.ask_meta(MetaOperation::SetFloor(floor)).await?;
    if remote.overview().await?.census.folders.iter().any(|(layout, _)| layout.check_units < floor) {
        for path in remote.with_driver(async |driver| folders_below(driver, floor).await).await? {
            warn(&format!("new files get a layout below the floor until you set another on {path}"));
        }
    }
    Ok(())
}

async fn folders_below(driver: &Driver, floor: u8) -> Result<Vec<String>> {
    let (mut folders, mut below) = (Inodes::new(driver, Kind::Directory), BTreeSet::new());
    while let Some(mut page) = folders.next_page().await? {
        page.retain(|folder| folder.placement.is_some_and(|placement| placement.layout.check_units < floor));
        below.extend(page.iter().map(|folder| folder.inode));
    }
    inventory::paths(driver, &below).await
}
