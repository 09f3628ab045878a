//! A folder that one mount moves while another has just used its name.

use std::time::Duration;

use tokio::time::sleep;

use crate::Verdict;
use crate::mounts::kernel::{Errno, SysResult};
use crate::mounts::machines::Machines;

/// Only for a run without faults.
pub async fn tell(machines: &Machines) -> Verdict {
    let found = is_found_after_its_move(machines).await;
    machines.count_check();
    match found.map_err(|error| format!("with nothing wrong, moving a folder gave {error:?}"))? {
        true => Err("a folder was found under the name that it had lost".into()),
        false => Ok(()),
    }
}

async fn is_found_after_its_move(machines: &Machines) -> SysResult<bool> {
    let (user, mover) = (machines.any().await, machines.any().await);
    for path in ["moves", "moves/old"] {
        mover.run(|paths| async move { paths.make_directory(path).await }).await?;
    }
    sleep(Duration::from_secs(2)).await;
    let look = || user.run(|paths| async move { paths.find("moves/old").await.map(drop) });
    look().await?;
    mover.run(|paths| async move { paths.rename("moves/old", "moves/new").await }).await?;
    match look().await {
        Err(Errno(libc::ENOENT, _)) => Ok(false),
        found => found.map(|()| true),
    }
}
