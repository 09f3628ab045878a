//! What a request does not say of the thread that made it, and `/proc` does.

use std::fs;
use std::time::Duration;

use crate::kernel::Call;

const LOOK_PAUSE: Duration = Duration::from_micros(50);

#[cfg(target_arch = "x86_64")]
const RENAMES: &[libc::c_long] = &[libc::SYS_rename, libc::SYS_renameat, libc::SYS_renameat2];
#[cfg(target_arch = "aarch64")]
const RENAMES: &[libc::c_long] = &[38, libc::SYS_renameat2];
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
const RENAMES: &[libc::c_long] = &[libc::SYS_renameat2];
const WRITES: &[libc::c_long] =
    &[libc::SYS_io_submit, libc::SYS_write, libc::SYS_writev, libc::SYS_pwrite64, libc::SYS_pwritev];

/// It is unknown unless this process may trace the thread.
pub fn call_of(thread: u32, patience: Duration) -> Call {
    let read = |file| fs::read_to_string(format!("/proc/{thread}/{file}")).unwrap_or_default();
    for _ in 0..=patience.as_micros() / LOOK_PAUSE.as_micros() {
        match read("syscall").as_str() {
            "running\n" => std::thread::sleep(LOOK_PAUSE),
            // A ring's worker shows the call that started it.
            _ if read("comm").starts_with("iou-") => return Call::Ring,
            text => return parse_call(text),
        }
    }
    Call::Unknown
}

/// The text has the call's number, and then its arguments in hexadecimal.
fn parse_call(text: &str) -> Call {
    let mut words = text.split_whitespace();
    match words.next().and_then(|word| word.parse().ok()) {
        Some(libc::SYS_pwritev2) => {
            let flags =
                words.nth(5).and_then(|word| u64::from_str_radix(word.trim_start_matches("0x"), 16).ok());
            let has = |flag| flags.is_some_and(|flags| flags & flag as u64 != 0);
            let appends = has(libc::RWF_APPEND);
            Call::Write { appends: (appends || has(libc::RWF_NOAPPEND)).then_some(appends) }
        }
        Some(number) if WRITES.contains(&number) => Call::Write { appends: None },
        Some(number) if RENAMES.contains(&number) => Call::Rename,
        Some(libc::SYS_close) => Call::Close,
        Some(libc::SYS_io_uring_enter) => Call::Ring,
        Some(0..) => Call::Other,
        _ => Call::Unknown,
    }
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
