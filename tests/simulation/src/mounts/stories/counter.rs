//! A count that every mount raises under a lock. The program tries a failed write again, as many do.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::Verdict;
use crate::mounts::kernel::{Descriptor, SysResult};
use crate::mounts::machines::Machines;
use crate::mounts::programs::WRITING;

pub const PATH: &str = "counter";

pub fn count_in(bytes: &[u8]) -> u64 {
    bytes.try_into().map_or(0, u64::from_le_bytes)
}

/// `acknowledged` has the counts that were synced.
pub async fn tell(machines: &Machines, acknowledged: &Arc<Mutex<BTreeSet<u64>>>) -> Verdict {
    while machines.goes_on() {
        let (began, acknowledged) = (Instant::now(), acknowledged.clone());
        let thinking = Duration::from_millis(machines.world.random(|random| random.u64(..1500)));
        let raised = machines
            .any()
            .await
            .run(|paths| async move {
                let file = paths.open(PATH, WRITING, false).await?;
                let raised = raise(&file, &acknowledged, thinking).await;
                let closed = file.close().await;
                raised.map(|verdict| (verdict, closed))
            })
            .await;
        match raised {
            Ok((Err(violation), _)) => return Err(violation),
            Ok((_, Err(error))) | Err(error) => machines.excuse(began, "counting", &error)?,
            Ok(_) => machines.count_check(),
        }
        sleep(thinking).await;
    }
    Ok(())
}

async fn raise(
    file: &Descriptor,
    acknowledged: &Mutex<BTreeSet<u64>>,
    thinking: Duration,
) -> SysResult<Verdict> {
    file.lock().await?;
    let least = acknowledged.lock().last().copied().unwrap_or(0);
    let count = count_in(&file.read(0, 8).await?);
    if count < least {
        return Ok(Err(format!("the count is {count} under its lock, and {least} had been synced")));
    }
    sleep(thinking).await;
    let bytes = (count + 1).to_le_bytes();
    if file.write(0, &bytes, false).await.is_err() {
        file.write(0, &bytes, false).await?;
    }
    file.sync(false).await?;
    let is_new = acknowledged.lock().insert(count + 1);
    Ok(if is_new { Ok(()) } else { Err(format!("the count was raised twice from {count}")) })
}
