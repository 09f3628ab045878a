//! Saving by rename, without a sync and without a look at what `close` says.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::Verdict;
use crate::mounts::kernel::{Paths, SysResult};
use crate::mounts::machines::{Machines, Mount};
use crate::mounts::model::{pattern, sketch};
use crate::mounts::programs::{WRITING, cat, put, read_in_the_end};

pub struct Document {
    path: String,
    /// Every version whose rename was tried.
    versions: Vec<Vec<u8>>,
}

pub async fn tell(machines: &Machines) -> Verdict<Vec<Document>> {
    let mut documents = Vec::new();
    while machines.goes_on() {
        let (path, first, began) = (
            format!("document-{}", machines.world.random(|random| random.u32(..))),
            pattern(0, 100),
            Instant::now(),
        );
        let mut document = Document { path: path.clone(), versions: vec![first.clone()] };
        match machines.any().await.run(|paths| put(paths, path, first)).await {
            Ok(()) if document.keep_saving(machines).await? => documents.push(document),
            Ok(()) => {}
            Err(error) => machines.excuse(began, "making a document", &error)?,
        }
        machines.pause().await;
    }
    Ok(documents)
}

async fn save_while_mapped(paths: Paths, draft: String, path: String, bytes: Vec<u8>) -> SysResult {
    let file = paths.open(&draft, WRITING, true).await?;
    let saved = async {
        file.truncate(bytes.len() as u64).await?;
        file.store(0, &bytes).await?;
        paths.rename(&draft, &path).await?;
        sleep(Duration::from_secs(1)).await;
        Ok(())
    };
    saved.await.and(file.close().await)
}

impl Document {
    /// Says whether the document can still be judged.
    async fn keep_saving(&mut self, machines: &Machines) -> Verdict<bool> {
        while machines.goes_on() {
            let (writer, began, starts) =
                (machines.any().await, Instant::now(), machines.meta_starts.load(Relaxed));
            let (tag, length, is_handed_over) = machines
                .world
                .random(|random| (random.u64(..1 << 32), random.usize(1..30_000), random.u8(..4) == 0));
            let (draft, bytes) = (format!("{}.{tag}", self.path), pattern(tag, length));
            if tag % 5 == 0 {
                self.versions.push(bytes.clone());
                let path = self.path.clone();
                if let Err(error) = writer.run(|paths| save_while_mapped(paths, draft, path, bytes)).await {
                    machines.excuse(began, "saving from a map", &error)?;
                }
                continue;
            }
            let (path, written) = (draft.clone(), bytes.clone());
            let closed = writer.run(|paths| async move {
                let file = paths.open(&path, WRITING, true).await?;
                let written = file.write(0, &written, false).await;
                let closed = file.close().await;
                written.map(|()| closed)
            });
            let closed = closed.await;
            machines.pause().await;
            // Another mount hears of a loss only from the service, which keeps that in memory.
            let renamer =
                if is_handed_over && closed == Ok(Ok(())) { machines.any().await } else { writer.clone() };
            let mut outcome = closed.clone().flatten();
            if closed.is_ok() {
                self.versions.push(bytes);
                let path = self.path.clone();
                outcome =
                    outcome.and(renamer.run(|paths| async move { paths.rename(&draft, &path).await }).await);
                if renamer.host != writer.host && machines.meta_starts.load(Relaxed) != starts {
                    return Ok(false);
                }
            }
            let (reader, path) = (machines.any().await, self.path.clone());
            match (outcome, reader.run(|paths| cat(paths, path)).await) {
                (Ok(()), Ok(found)) if machines.was_calm(began, Instant::now()) => {
                    self.check(&found, &self.versions[self.versions.len() - 1..])?
                }
                (Err(error), _) | (_, Err(error)) if machines.was_calm(began, Instant::now()) => {
                    machines.excuse(began, "saving", &error)?
                }
                (_, Ok(found)) => self.check(&found, &self.versions)?,
                (_, Err(error)) => machines.excuse(began, "reading", &error)?,
            }
            machines.count_check();
        }
        Ok(true)
    }

    fn check(&self, found: &[u8], allowed: &[Vec<u8>]) -> Verdict {
        match allowed.iter().any(|version| version == found) {
            true => Ok(()),
            false => {
                Err(format!("{} is no whole version that was saved: it has {}", self.path, sketch(found)))
            }
        }
    }

    pub async fn judge(&self, mount: &Mount) -> Verdict {
        let found = read_in_the_end(mount, &self.path).await?;
        self.check(&found, &self.versions)
    }
}
