//! The limit on this process's open files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The kernel's usual ceiling. Some systems allow a billion, which programs that we start would loop over.
const MOST: u64 = 1 << 20;

pub fn limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// A node holds a file open for every 64 GiB of its disk, and the usual soft limit is 1,024.
pub fn raise_limit() -> std::io::Result<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let wanted = maximum.unwrap_or(MOST).min(MOST);
    if limit() < wanted {
        setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })?;
    }
    Ok(())
}
