//! Records that all mounts append to one file at once, each in one piece.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use stripefs_mountd::requests::OpenMode;
use tokio::time::{Instant, sleep};

use crate::Verdict;
use crate::mounts::kernel::{Descriptor, Paths, SysResult};
use crate::mounts::machines::Machines;
use crate::mounts::programs::{READING, WRITING};

pub const PATH: &str = "log";
/// Some straddle two blocks.
const RECORD_BYTES: usize = 200;
const MAX_RECORDS: u64 = 400;

#[derive(Default)]
pub struct Records {
    last: u64,
    synced: BTreeSet<u64>,
    /// A failed write can end the file in the middle of a record.
    has_failed: bool,
}

fn record(number: u64) -> Vec<u8> {
    number.to_le_bytes().repeat(RECORD_BYTES / 8)
}

pub async fn tell(machines: &Machines, records: &Mutex<Records>) -> Verdict {
    while machines.goes_on() && records.lock().last < MAX_RECORDS {
        let (began, count) = (Instant::now(), machines.world.random(|random| random.u64(1..5)));
        let numbers = {
            let last = &mut records.lock().last;
            *last += count;
            *last + 1 - count..*last + 1
        };
        let appended = numbers.clone();
        let synced = machines
            .any()
            .await
            .run(|paths| async move {
                let file = paths.open(PATH, OpenMode { appends: true, ..WRITING }, false).await?;
                let mut outcome = Ok(());
                for number in appended {
                    outcome = outcome.and(file.write(0, &record(number), number % 2 == 0).await);
                    sleep(Duration::from_millis(number * 7 % 30)).await;
                }
                outcome.and(file.sync(true).await).and(file.close().await)
            })
            .await;
        match synced {
            Ok(()) => records.lock().synced.extend(numbers),
            Err(error) => {
                records.lock().has_failed = true;
                machines.excuse(began, "appending", &error)?
            }
        }
        sleep(Duration::from_millis(machines.world.random(|random| random.u64(..2000)))).await;
    }
    Ok(())
}

/// Follows the log's end from several threads. No record has eight zeros in a row.
pub async fn watch(machines: &Machines) -> Verdict {
    let began = Instant::now();
    while machines.goes_on() && machines.was_calm(began, Instant::now()) {
        let watching = |paths: Paths| async move {
            let file = paths.open(PATH, READING, false).await?;
            let seen = try_join_all([2, 5, 7].map(|gap| sees_zeros(&file, Duration::from_millis(gap)))).await;
            file.close().await.and(seen)
        };
        match machines.any().await.run(watching).await {
            Ok(seen) if seen.contains(&true) && machines.was_calm(began, Instant::now()) => {
                return Err("the log showed zeros".into());
            }
            Ok(_) => machines.count_check(),
            Err(error) => machines.excuse(began, "following the log", &error)?,
        }
        sleep(Duration::from_secs(1)).await;
    }
    Ok(())
}

async fn sees_zeros(file: &Descriptor, gap: Duration) -> SysResult<bool> {
    for _ in 0..30 {
        let tail = file.send_file(file.size().await?.saturating_sub(1000), 2000).await?;
        if tail.windows(8).any(|bytes| bytes == [0; 8]) {
            return Ok(true);
        }
        sleep(gap).await;
    }
    Ok(false)
}

impl Records {
    pub fn judge(&self, mut log: &[u8]) -> Verdict {
        let mut found = BTreeSet::new();
        while let Some(first) = log.first_chunk().map(|bytes| u64::from_le_bytes(*bytes)) {
            if (1..=self.last).contains(&first) && log.starts_with(&record(first)) {
                log = &log[RECORD_BYTES..];
                if !found.insert(first) {
                    return Err(format!("record {first} was appended twice"));
                }
            } else if self.has_failed {
                log = &log[1..];
            } else {
                return Err(format!("the log is torn, {} bytes before its end", log.len()));
            }
        }
        self.synced
            .difference(&found)
            .next()
            .map_or(Ok(()), |lost| Err(format!("record {lost} was synced, and is lost")))
    }
}
