//! The traces that the masking benchmark makes up. The last three follow Zaki and Forney's descriptions,
//! with each of their files as a range of one file, since they too traced requests below the namespace.

use std::ops::Range;

use fastrand::Rng;

use super::trace::{Step, Trace};

const KIB: u64 = 1024;
const BLOCK: u64 = 4 * KIB;
/// The nearest whole number of blocks above their 10 KB.
pub const PAPER_UNIT_BYTES: u64 = 12 * KIB;
const REQUESTS_PER_CLIENT: usize = 1000;

/// Every run of a trace has the same requests.
fn clients(count: u64, requests: usize, step: impl Fn(&mut Rng) -> Vec<Step>) -> Vec<Vec<Step>> {
    let client = |mut random: Rng| (0..requests).flat_map(|_| step(&mut random)).collect();
    (0..count).map(Rng::with_seed).map(client).collect()
}

fn any_block(random: &mut Rng, file_bytes: u64) -> Range<u64> {
    let start = random.u64(..file_bytes / BLOCK) * BLOCK;
    start..start + BLOCK
}

/// One draw, in which each item has its number of tickets.
fn lottery<'a, T>(random: &mut Rng, items: &'a [(u64, T)]) -> &'a T {
    let mut ticket = random.u64(..items.iter().map(|(tickets, _)| tickets).sum::<u64>());
    let is_winner =
        |(tickets, _): &&(u64, T)| ticket.checked_sub(*tickets).map(|rest| ticket = rest).is_none();
    &items.iter().find(is_winner).expect("the ticket is one of theirs").1
}

pub fn random_reads(file_bytes: u64, count: u64) -> Trace {
    let salt = fastrand::u64(..file_bytes / BLOCK) * BLOCK;
    let read = |random: &mut Rng| {
        let start = (any_block(random, file_bytes).start + salt) % file_bytes;
        vec![Step::Read(start..start + BLOCK)]
    };
    Trace { file_bytes, clients: clients(count, 200_000, read) }
}

pub fn synced_writes(file_bytes: u64) -> Trace {
    let write = |random: &mut Rng| vec![Step::Write(any_block(random, file_bytes)), Step::Sync];
    Trace { file_bytes, clients: clients(1, 100_000, write) }
}

/// Five clients read 64 files of a unit each, the better ranked more often, on two of three nodes.
pub fn locality() -> Trace {
    let start = |file: u64| (file / 2 * 3 + file % 2) * PAPER_UNIT_BYTES;
    let files: Vec<_> =
        (0..64).map(|file| (64 - file, start(file)..start(file) + PAPER_UNIT_BYTES)).collect();
    let read = |random: &mut Rng| vec![Step::Read(lottery(random, &files).clone())];
    Trace { file_bytes: start(64), clients: clients(5, REQUESTS_PER_CLIENT, read) }
}

/// Five clients read files of four kinds, each kind with one size, and any file of a kind alike.
pub fn web() -> Trace {
    // A share of the requests, a size and a number of files, for pages, images, sound and video.
    const KINDS: [(u64, u64, u64); 4] =
        [(400, 4 * KIB, 400), (590, 12 * KIB, 400), (8, 100 * KIB, 10), (2, 600 * KIB, 2)];
    let mut file_bytes = 0;
    let kinds = KINDS.map(|(share, size, count)| {
        file_bytes += size * count;
        (share, (file_bytes - size * count, size, count))
    });
    let read = |random: &mut Rng| {
        let (first, size, count) = *lottery(random, &kinds);
        let start = first + random.u64(..count) * size;
        vec![Step::Read(start..start + size)]
    };
    Trace { file_bytes, clients: clients(5, REQUESTS_PER_CLIENT, read) }
}

/// Five clients update an account, a teller and a branch, and write a line of history, in 1 KiB records.
pub fn tpc_b() -> Trace {
    const TABLES: [Range<u64>; 3] = [0..800, 800..900, 900..910];
    const HISTORY: Range<u64> = 910..1024;
    let record = |random: &mut Rng, table: Range<u64>| {
        let start = random.u64(table) * KIB;
        start..start + KIB
    };
    let transaction = |random: &mut Rng| {
        let updates = TABLES
            .map(|table| record(random, table))
            .map(|bytes| [Step::Read(bytes.clone()), Step::Write(bytes)]);
        updates.into_iter().flatten().chain([Step::Write(record(random, HISTORY))]).collect()
    };
    Trace { file_bytes: HISTORY.end * KIB, clients: clients(5, REQUESTS_PER_CLIENT / 7, transaction) }
}
