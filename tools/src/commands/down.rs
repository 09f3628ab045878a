//! `stripefs down`.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use stripefs_driver::DEFAULT_PATIENCE;
use stripefs_etcd::Alarm;
use tokio::time::{Instant, sleep};

use super::warn;
use crate::local::{self, Folder};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const LOOK_PATIENCE: Duration = Duration::from_secs(2);

pub async fn run(folder: &Folder) -> Result<()> {
    let (_lock, is_hopeless) = (folder.lock()?, Arc::new(AtomicBool::new(false)));
    let stopping = tokio::task::spawn_blocking({
        let (folder, is_hopeless) = (folder.clone(), is_hopeless.clone());
        move || local::stop_all_unless(&folder, &|| is_hopeless.load(Ordering::Relaxed))
    });
    let stopped = tokio::select! {
        stopped = stopping => stopped?,
        never = watch_etcd(folder, &is_hopeless) => match never {},
    };
    if is_hopeless.load(Ordering::Relaxed) { stopped.context("etcd is full") } else { stopped }
}

/// A mount would wait out one request after another, and a full etcd refuses them all.
async fn watch_etcd(folder: &Folder, is_hopeless: &AtomicBool) -> Infallible {
    // Stopping needs no etcd, so one that cannot be asked is only waited for longer.
    let Ok(Some(client)) =
        folder.clone().open_despite_mistakes().and_then(|cluster| local::etcd::client(&cluster))
    else {
        return std::future::pending().await;
    };
    let mut full_since = None;
    loop {
        sleep(LOOK_INTERVAL).await;
        match stripefs_etcd::inspect(&client, LOOK_PATIENCE)
            .await
            .alarms
            .map(|alarms| alarms.contains(&Alarm::Full))
        {
            Some(true) if full_since.is_none() => {
                full_since = Some(Instant::now());
                warn(&format!(
                    "etcd is full; what the mounts have not saved is lost in {}, unless etcd is given room",
                    humantime::format_duration(DEFAULT_PATIENCE)
                ));
            }
            Some(true) if full_since.is_some_and(|since| since.elapsed() >= DEFAULT_PATIENCE) => {
                is_hopeless.store(true, Ordering::Relaxed);
            }
            Some(false) => full_since = None,
            _ => {}
        }
    }
}
