//! What a request does not say of the thread that made it, and `/proc` does.

use std::fs;
use std::time::Duration;

use crate::kernel::Call;

/// A thread may have yet to go to sleep when its request arrives, and only then shows its call.
const MAX_LOOKS: usize = 10_000;
const LOOK_PAUSE: Duration = Duration::from_micros(50);

#[cfg(target_arch = "x86_64")]
const RENAMES: &[libc::c_long] = &[libc::SYS_rename, libc::SYS_renameat, libc::SYS_renameat2];
#[cfg(target_arch = "aarch64")]
const RENAMES: &[libc::c_long] = &[38, libc::SYS_renameat2];
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
const RENAMES: &[libc::c_long] = &[libc::SYS_renameat2];
const WRITES: &[libc::c_long] = &[
    libc::SYS_io_submit,
    libc::SYS_write,
    libc::SYS_writev,
    libc::SYS_pwrite64,
    libc::SYS_pwritev,
    libc::SYS_pwritev2,
];

/// It is unknown unless this process may trace the thread.
pub fn call_of(thread: u32) -> Call {
    for _ in 0..MAX_LOOKS {
        let text = fs::read_to_string(format!("/proc/{thread}/syscall")).unwrap_or_default();
        match text.split_whitespace().next().map(|word| (word, word.parse::<libc::c_long>())) {
            Some(("running", _)) => std::thread::sleep(LOOK_PAUSE),
            Some((_, Ok(number))) if RENAMES.contains(&number) => return Call::Rename,
            Some((_, Ok(number))) if WRITES.contains(&number) => return Call::Write,
            Some((_, Ok(number))) if number >= 0 && number != libc::SYS_io_uring_enter => return Call::Other,
            _ => break,
        }
    }
    Call::Unknown
}

fn status_of(thread: u32, key: &str) -> String {
    let status = fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
    status.lines().find_map(|line| line.strip_prefix(key)).unwrap_or_default().trim().into()
}

/// A request carries only the caller's first group.
pub fn is_in_group(thread: u32, group: u32) -> bool {
    status_of(thread, "Groups:").split_whitespace().any(|other| other.parse() == Ok(group))
}

/// Says, each time that it is called, whether the thread has a signal to act on.
pub fn signal_watch(thread: u32) -> impl FnMut() -> bool {
    let mut process_had_signal = false;
    move || {
        let mask = |key| u64::from_str_radix(&status_of(thread, key), 16).unwrap_or(0);
        let heeded = !mask("SigBlk:") & !mask("SigIgn:");
        let (own, shared) = (mask("SigPnd:") & heeded != 0, mask("ShdPnd:") & heeded != 0);
        // Any other thread would soon have taken a signal that was meant for the process.
        own || std::mem::replace(&mut process_had_signal, shared) && shared
    }
}
