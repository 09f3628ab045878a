//! Being run by `mount -t fuse.stripefs CLUSTER MOUNTPOINT`, and so from fstab, and by `umount`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::Args;

const HELPER_NAME: &str = "mount.fuse.stripefs";
const UMOUNT_HELPER_NAME: &str = "umount.fuse.stripefs";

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

/// The command line, with a mount helper's put as `stripefs mount`'s. Where there is no link with the
/// helper's name, FUSE's own helper runs `stripefs` with the same arguments.
pub fn words(mut given: Vec<OsString>) -> Vec<OsString> {
    let is_named = |name| given.first().is_some_and(|program| Path::new(program).ends_with(name));
    if is_named(UMOUNT_HELPER_NAME) {
        given.splice(..1, ["stripefs", "umount-helper"].map(OsString::from));
        return given;
    }
    let has_helper_name = is_named(HELPER_NAME);
    if given.len() < 3 || !has_helper_name && !Path::new(&given[1]).is_absolute() {
        return given;
    }
    let (mut words, mut flags) = (
        ["stripefs", "mount", "--daemon", "--cluster"].map(OsString::from).to_vec(),
        given.split_off(3).into_iter(),
    );
    words.extend(given.drain(1..));
    while let Some(flag) = flags.next() {
        match flag.to_str() {
            Some("-n" | "-s" | "-v") => {}
            Some("-t") => drop(flags.next()),
            _ => words.push(flag),
        }
    }
    words
}
