//! A file that grows while a map keeps changing its last page.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use stripefs_mountd::requests::OpenMode;
use tokio::time::sleep;

use crate::Verdict;
use crate::mounts::kernel::{Paths, SysResult};
use crate::mounts::machines::Machines;
use crate::mounts::programs::{WRITING, cat, put};

const PATH: &str = "mapped";
const RECORD: [u8; 8] = [1; 8];
const RECORDS: usize = 100;

/// Only for a run without faults.
pub async fn tell(machines: &Machines) -> Verdict {
    let (mapper, appender) = (machines.any().await, machines.any().await);
    let is_done = Arc::new(AtomicBool::new(false));
    let growing = async {
        mapper.run(|paths| put(paths, PATH.into(), RECORD.into())).await?;
        tokio::try_join!(
            mapper.run(|paths| keep_storing(paths, is_done.clone())),
            appender.run(|paths| append(paths, is_done.clone())),
        )?;
        appender.run(|paths| cat(paths, PATH.into())).await
    };
    let found = growing.await.map_err(|error| format!("with nothing wrong, a map gave {error:?}"))?;
    machines.count_check();
    if found == RECORD.repeat(1 + RECORDS) {
        Ok(())
    } else {
        Err(format!("a file that grew under a map holds {found:?}"))
    }
}

async fn keep_storing(paths: Paths, is_done: Arc<AtomicBool>) -> SysResult {
    let file = paths.open(PATH, WRITING, false).await?;
    let storing = async {
        while !is_done.load(Relaxed) {
            file.store(0, &RECORD).await?;
            file.write_back().await?;
            sleep(Duration::from_millis(1)).await;
        }
        SysResult::Ok(())
    };
    let looking = async {
        while !is_done.load(Relaxed) {
            file.size().await?;
            sleep(Duration::from_millis(3)).await;
        }
        Ok(())
    };
    tokio::try_join!(storing, looking)?;
    file.close().await
}

async fn append(paths: Paths, is_done: Arc<AtomicBool>) -> SysResult {
    let file = paths.open(PATH, OpenMode { appends: true, ..WRITING }, false).await?;
    for _ in 0..RECORDS {
        file.write(0, &RECORD, false).await?;
        sleep(Duration::from_millis(4)).await;
    }
    is_done.store(true, Relaxed);
    file.close().await
}
