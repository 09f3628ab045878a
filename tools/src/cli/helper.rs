//! Being run by `mount -t fuse.stripefs CLUSTER MOUNTPOINT`, and so from fstab.

use std::ffi::OsString;
use std::path::Path;

const HELPER_NAME: &str = "mount.fuse.stripefs";

/// The command line, with a mount helper's put as `stripefs mount`'s. Where there is no link with the
/// helper's name, FUSE's own helper runs `stripefs` with the same arguments.
pub fn words(mut given: Vec<OsString>) -> Vec<OsString> {
    let has_helper_name = given.first().is_some_and(|program| Path::new(program).ends_with(HELPER_NAME));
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
