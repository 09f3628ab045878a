//! Being run by `mount -t fuse.stripefs CLUSTER MOUNTPOINT`, and so from fstab, and by `umount`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::Args;

const HELPER_NAME: &str = "mount.fuse.stripefs";
const UMOUNT_HELPER_NAME: &str = "umount.fuse.stripefs";

#[derive(Args)]
#[command(args_override_self = true)]
pub struct MountHelper {
    pub folder: PathBuf,
    pub mountpoint: PathBuf,
    /// Check the folder, the options and the mount point, and mount nothing
    #[arg(short)]
    pub fake: bool,
    /// Ignore options that are not known
    #[arg(short)]
    pub sloppy: bool,
    /// Say what was done
    #[arg(short)]
    pub verbose: bool,
    /// Leave /etc/mtab alone, as is always done
    #[arg(short = 'n')]
    _no_mtab: bool,
    #[arg(short)]
    pub options: Vec<String>,
    #[arg(short = 't')]
    _kind: Option<String>,
}

#[derive(Args)]
pub struct UmountHelper {
    pub mountpoint: PathBuf,
    /// Detach it even if it is in use, and wait for nothing
    #[arg(short)]
    pub lazy: bool,
    /// Fail the requests that are waiting
    #[arg(short)]
    pub force: bool,
    /// These have no effect
    #[arg(short = 'n', short_aliases = ['r', 'v'], action = clap::ArgAction::Count)]
    _ignored: u8,
    #[arg(short = 't')]
    _kind: Option<String>,
}

/// The command line, with a helper's put as a command of ours. Where there is no link with the mount
/// helper's name, FUSE's own helper runs `stripefs` with the same arguments.
pub fn words(mut given: Vec<OsString>) -> Vec<OsString> {
    let is_named = |name| given.first().is_some_and(|program| Path::new(program).ends_with(name));
    let command = if is_named(UMOUNT_HELPER_NAME) {
        "umount-helper"
    } else if is_named(HELPER_NAME) || given.len() >= 3 && Path::new(&given[1]).is_absolute() {
        "mount-helper"
    } else {
        return given;
    };
    given.splice(..1, ["stripefs", command].map(OsString::from));
    given
}
