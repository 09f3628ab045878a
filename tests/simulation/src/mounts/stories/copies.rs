//! Small files that are written and closed in a burst, and synced only after the kernel has forgotten them.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::Verdict;
use crate::mounts::kernel::{Paths, SysResult};
use crate::mounts::machines::Machines;
use crate::mounts::model::{pattern, sketch};
use crate::mounts::programs::{READING, WRITING, cat};

const FILES: usize = 4;

fn contents() -> Vec<u8> {
    pattern(2, 700)
}

/// Returns the files for which no call failed.
async fn copy(paths: Paths, directory: String) -> SysResult<Vec<String>> {
    paths.make_directory(&directory).await?;
    let mut closed = Vec::new();
    for path in (0..FILES).map(|number| format!("{directory}/{number}")) {
        let file = paths.open(&path, WRITING, true).await?;
        let written = file.write(0, &contents(), false).await;
        closed.extend(file.close().await.and(written).map(|()| path));
    }
    sleep(Duration::from_secs(1)).await;
    let mut synced = Vec::new();
    for path in closed {
        paths.0.evict();
        let file = paths.open(&path, READING, false).await?;
        let outcome = file.sync(false).await;
        synced.extend(file.close().await.and(outcome).map(|()| path));
    }
    Ok(synced)
}

pub async fn tell(machines: &Machines) -> Verdict {
    while machines.goes_on() {
        let (began, directory) =
            (Instant::now(), format!("copies-{}", machines.world.random(|random| random.u32(..))));
        let synced = match machines.any().await.run(|paths| copy(paths, directory)).await {
            Ok(synced) if synced.len() < FILES && machines.was_calm(began, Instant::now()) => {
                return Err(format!("with nothing wrong, only {synced:?} could be copied"));
            }
            Ok(synced) => synced,
            Err(error) => machines.excuse(began, "copying", &error).map(|()| Vec::new())?,
        };
        for path in synced {
            match machines.any().await.run(|paths| cat(paths, path.clone())).await {
                Ok(found) if found == contents() => machines.count_check(),
                Ok(found) => {
                    return Err(format!("{path} was written, closed and synced, and has {}", sketch(&found)));
                }
                Err(error) if error.0 == libc::ENOENT => {
                    return Err(format!("{path} was synced, and is gone"));
                }
                Err(error) => machines.excuse(began, "reading a copy", &error)?,
            }
        }
        sleep(Duration::from_millis(200)).await;
    }
    Ok(())
}
