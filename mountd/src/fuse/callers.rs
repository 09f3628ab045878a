//! What a request does not say of the thread that made it, and `/proc` does.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::mem::offset_of;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::kernel::Call;

/// A thread may have yet to go to sleep when its request arrives, and only then shows its call.
const PATIENCE: Duration = Duration::from_millis(500);
const LOOK_PAUSE: Duration = Duration::from_micros(50);
const MAX_SUBMITTED: u64 = 128;
/// `IOCB_CMD_PWRITE` and `IOCB_CMD_PWRITEV`, and where an `iocb` has `aio_rw_flags`.
const SUBMITTED_WRITES: [u16; 2] = [1, 8];
const SUBMITTED_FLAGS: usize = offset_of!(libc::iocb, aio_rw_flags);

#[cfg(target_arch = "x86_64")]
const RENAMES: &[libc::c_long] = &[libc::SYS_rename, libc::SYS_renameat, libc::SYS_renameat2];
#[cfg(target_arch = "aarch64")]
const RENAMES: &[libc::c_long] = &[38, libc::SYS_renameat2];
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
const RENAMES: &[libc::c_long] = &[libc::SYS_renameat2];
const WRITES: &[libc::c_long] = &[libc::SYS_write, libc::SYS_writev, libc::SYS_pwrite64, libc::SYS_pwritev];

/// It is unknown unless this process may trace the thread.
pub async fn call_of(thread: u32) -> Call {
    // A thread in `exec` keeps the look waiting, and may itself be waiting for us.
    let looked = timeout(PATIENCE, spawn_blocking(move || look_at(thread))).await;
    looked.ok().and_then(Result::ok).unwrap_or(Call::Unknown)
}

fn look_at(thread: u32) -> Call {
    let read = |file| fs::read_to_string(format!("/proc/{thread}/{file}")).unwrap_or_default();
    let began = Instant::now();
    while began.elapsed() < PATIENCE {
        match read("syscall").as_str() {
            "running\n" => std::thread::sleep(LOOK_PAUSE),
            // A ring's worker shows the call that started it.
            _ if read("comm").starts_with("iou-") => return Call::Ring,
            text => return parse_call(thread, text),
        }
    }
    Call::Unknown
}

fn appends_by(flags: u64) -> Option<bool> {
    let has = |flag| flags & flag as u64 != 0;
    (has(libc::RWF_APPEND) || has(libc::RWF_NOAPPEND)).then_some(has(libc::RWF_APPEND))
}

/// What the flags of the writes in an `io_submit` say, if they agree. `list` is an address in the thread's memory.
fn submitted_appends(thread: u32, count: u64, list: u64) -> Option<bool> {
    let memory = File::open(format!("/proc/{thread}/mem")).ok()?;
    let mut verdicts = BTreeSet::new();
    for place in 0..count.min(MAX_SUBMITTED) {
        let address =
            usize::from_ne_bytes(read_at(&memory, list, place as usize * size_of::<usize>())?) as u64;
        let operation =
            u16::from_ne_bytes(read_at(&memory, address, offset_of!(libc::iocb, aio_lio_opcode))?);
        let flags = u32::from_ne_bytes(read_at(&memory, address, SUBMITTED_FLAGS)?);
        verdicts.extend(SUBMITTED_WRITES.contains(&operation).then(|| appends_by(flags.into())));
    }
    verdicts.pop_first().filter(|_| verdicts.is_empty())?
}

fn read_at<const N: usize>(memory: &File, address: u64, offset: usize) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    memory.read_exact_at(&mut bytes, address.checked_add(offset as u64)?).ok().map(|()| bytes)
}

/// The text has the call's number, and then its arguments in hexadecimal.
fn parse_call(thread: u32, text: &str) -> Call {
    let words = Vec::from_iter(text.split_whitespace());
    let argument = |place: usize| u64::from_str_radix(words.get(place + 1)?.strip_prefix("0x")?, 16).ok();
    match words.first().and_then(|word| word.parse().ok()) {
        Some(libc::SYS_pwritev2) => Call::Write { appends: argument(5).and_then(appends_by) },
        Some(libc::SYS_io_submit) => Call::Write {
            appends: argument(1)
                .zip(argument(2))
                .and_then(|(count, list)| submitted_appends(thread, count, list)),
        },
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
