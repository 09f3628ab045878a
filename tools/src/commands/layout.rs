//! `stripefs layout`. It goes through the mount, so the kernel checks the caller's permissions.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::XattrFlags;
use rustix::io::Errno;
use stripefs_layout::Layout;
use stripefs_mountd::LAYOUT_XATTR;

use crate::Usage;
use crate::cli::LayoutCommand;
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

pub fn run(command: LayoutCommand) -> Result<()> {
    match command {
        LayoutCommand::Get { path } => {
            let Current { layout, unit_bytes, width, .. } = read(&path)?;
            println!("{layout} ({} units, {width} nodes to a file)", show_size(unit_bytes));
        }
        LayoutCommand::Set { directory, layout, stripe_unit } => {
            let current = read(&directory)?;
            ensure!(
                directory.is_dir(),
                "{directory:?} is a file, whose layout is fixed; set one on a directory, and copy the file into that"
            );
            let layout = Layout::parse(&layout, current.nodes, stripe_unit.unwrap_or(current.unit_bytes))
                .map_err(|error| Usage(error.to_string()))?;
            let value = format!("{layout} {}", layout.unit_bytes());
            let set = rustix::fs::setxattr(&directory, LAYOUT_XATTR, value.as_bytes(), XattrFlags::empty());
            set.with_context(|| format!("cannot set the layout of {directory:?}"))?;
        }
    }
    Ok(())
}
