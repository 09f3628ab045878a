//! A file that is synced, loses its name on any mount, and stays open.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::Verdict;
use crate::mounts::machines::Machines;
use crate::mounts::model::{pattern, sketch};
use crate::mounts::programs::WRITING;

const PATH: &str = "scratch";

pub async fn tell(machines: &Machines) -> Verdict {
    let (mount, remover, bytes) = (machines.any().await, machines.any().await, pattern(1, 9000));
    let written = bytes.clone();
    let made = mount.run(|paths| async move {
        let file = paths.open(PATH, WRITING, true).await?;
        file.write(0, &written, false).await.and(file.sync(false).await).map(|()| Arc::new(file))
    });
    let file = made.await.map_err(|error| format!("cannot make {PATH}: {error:?}"))?;
    remover
        .run(|paths| async move { paths.remove(PATH, false).await })
        .await
        .map_err(|error| format!("cannot remove {PATH}: {error:?}"))?;
    loop {
        sleep(Duration::from_secs(7)).await;
        let (is_last, began, file) = (!machines.goes_on(), Instant::now(), file.clone());
        match mount.run(|_| async move { file.read(0, 1 << 20).await }).await {
            Ok(found) if found != bytes => {
                return Err(format!("the file without a name has {}", sketch(&found)));
            }
            Ok(_) if is_last => return Ok(()),
            Ok(_) => machines.count_check(),
            Err(_) if mount.has_crashed() => return Ok(()),
            Err(error) => machines.excuse(began, "reading the file without a name", &error)?,
        }
    }
}
