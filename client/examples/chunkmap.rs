//! Minuet's chunk map: each operation locks a random chunk, and adds one to a counter in it.
//! However many copies run at once, and whoever grants their locks, the counters add up to the operations.

mod common;

use common::{Job, Outcome, number};
use stripefs_client::LockMode;

const CHUNKS: u64 = 64;
const CHUNK_BYTES: u64 = 8192;

fn count(job: &Job) -> Outcome {
    let (map, mut attempts) = (job.open_or_create("", CHUNKS * CHUNK_BYTES)?, 0);
    for _ in 0..job.count {
        let chunk = fastrand::u64(..CHUNKS) * CHUNK_BYTES;
        let counter = chunk + fastrand::u64(..CHUNK_BYTES / 8) * 8;
        job.client.transact(job.voters, |transaction| {
            attempts += 1;
            transaction.lock(&map, chunk..chunk + CHUNK_BYTES, LockMode::Exclusive)?;
            let value = number(&transaction.read(&map, counter..counter + 8)?);
            transaction.write(&map, counter, &(value + 1).to_le_bytes())
        })?;
    }
    let total: u64 = map.read_at(0..CHUNKS * CHUNK_BYTES)?.chunks(8).map(number).sum();
    println!("{} operations in {attempts} attempts; the counters add up to {total}", job.count);
    Ok(())
}

fn main() -> std::process::ExitCode {
    common::run(count)
}
