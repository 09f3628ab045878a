//! One file at a time, used in every way through descriptors that stay open on several mounts.

use std::sync::Arc;
use std::time::Duration;

use stripefs_mountd::requests::OpenMode;
use tokio::time::{Instant, sleep};

use crate::Verdict;
use crate::mounts::kernel::{Descriptor, Errno, PAGE, SysResult};
use crate::mounts::machines::{Machines, Mount};
use crate::mounts::model::{History, check_bytes, check_mixture, pattern, sketch};
use crate::mounts::programs::{READING, WRITING, put, read_in_the_end};

const MAX_OFFSET: u64 = 40_000;
const MAX_WRITE: usize = 26_000;
const MAX_DESCRIPTORS: usize = 4;
/// How long `sendfile` and maps may lag behind another mount.
const LAG: Duration = Duration::from_millis(2000);

type Open = (Arc<Mount>, Arc<Descriptor>);

/// Why the story leaves a file.
enum Halt {
    Failed(Errno),
    Differs(String),
}

impl From<Errno> for Halt {
    fn from(error: Errno) -> Self {
        Self::Failed(error)
    }
}

pub struct Edited {
    path: String,
    history: History<Vec<u8>>,
    /// Only this mount uses the file, if there is one.
    owner: Option<Arc<Mount>>,
    open: Vec<Open>,
    /// The versions since the file was last left alone for a while, and when that ended.
    recent: (Vec<Vec<u8>>, Instant),
    random: fastrand::Rng,
}

pub async fn tell(machines: &Machines, name: &str) -> Verdict<Vec<Edited>> {
    let mut files = Vec::new();
    while machines.goes_on() {
        let (mount, mut random) = (machines.any().await, machines.world.random(fastrand::Rng::fork));
        let (path, first) = (format!("{name}-{}", random.u32(..)), pattern(0, random.usize(..2) * 9000));
        let mut file = Edited {
            history: History::new(first.clone()),
            owner: (random.u8(..3) == 0).then(|| mount.clone()),
            open: Vec::new(),
            recent: (vec![first.clone()], Instant::now()),
            path: path.clone(),
            random,
        };
        match mount.run(|paths| put(paths, path, first)).await {
            Ok(()) => {
                file.edit(machines).await.map_err(|why| format!("{}: {why}", file.path))?;
                files.push(file);
            }
            Err(error) => machines.excuse(file.history.began, "making a file", &error)?,
        }
        sleep(Duration::from_millis(200)).await;
    }
    Ok(files)
}

async fn call<T, F>((mount, file): &Open, call: impl FnOnce(Arc<Descriptor>) -> F) -> SysResult<T>
where
    T: Send + 'static,
    F: Future<Output = SysResult<T>> + Send + 'static,
{
    mount.run(|_| call(file.clone())).await
}

impl Edited {
    async fn edit(&mut self, machines: &Machines) -> Verdict {
        let mut difference = None;
        for _ in 0..self.random.u8(2..40) {
            self.history.let_time_pass(machines);
            if self.history.may_have_lost() || !machines.goes_on() {
                break;
            }
            match self.step(machines).await {
                Ok(()) => machines.pause().await,
                Err(Halt::Failed(error)) => self.hear(machines, Err(error))?,
                Err(Halt::Differs(how)) => {
                    difference = Some(how);
                    break;
                }
            }
        }
        while let Some(open) = self.open.pop() {
            self.hear(machines, close(open).await)?;
        }
        // A loss is owed to a sync that comes long after the kernel has forgotten the file.
        machines.pause().await;
        self.history.let_time_pass(machines);
        let unsynced = self.history.unsynced();
        for mount in unsynced.iter().filter(|mount| !mount.has_crashed()) {
            let path = self.path.clone();
            let synced = mount.run(|paths| async move {
                paths.0.evict();
                let file = paths.open(&path, READING, false).await?;
                file.sync(false).await.and(file.close().await)
            });
            self.hear(machines, synced.await)?;
        }
        if !self.history.may_have_lost() {
            difference.map_or(Ok(()), |how| Err(format!("{how}, and no loss was reported")))?;
            unsynced.iter().for_each(|mount| self.history.synced(mount));
        }
        Ok(())
    }

    fn hear(&mut self, machines: &Machines, result: SysResult) -> Verdict {
        let Err(error) = result else { return Ok(()) };
        tracing::debug!(self.path, ?error);
        self.history.was_told = true;
        machines.excuse(self.history.began, "a call", &error)
    }

    async fn step(&mut self, machines: &Machines) -> Result<(), Halt> {
        self.open.retain(|(mount, _)| !mount.has_crashed());
        let awake = self.open.iter().filter(|(mount, _)| !machines.world.network.is_asleep(mount.host));
        let chosen = self.random.choice(Vec::from_iter(awake)).cloned();
        let Some(open) = chosen.filter(|_| self.random.u8(..5) > 0) else {
            return self.reopen(machines).await;
        };
        let (size, choice) =
            (self.history.now().len() as u64, self.random.u8(..if open.1.mode.writes { 17 } else { 6 }));
        tracing::debug!(self.path, mount = ?open.0.host, mode = ?open.1.mode, choice, size);
        let (offset, length) = (self.random.u64(..=size), self.random.u64(1..2 * MAX_OFFSET));
        match choice {
            0 | 1 => {
                let read = call(&open, |file| async move { file.read(offset, length).await }).await?;
                self.compare(machines, "read", offset, length, &read)
            }
            2 => {
                let (path, how) = (self.path.clone(), self.random.u8(..3));
                let found = match how {
                    0 => call(&open, |file| async move { file.size().await }).await,
                    1 => call(&open, |file| async move { file.end().await }).await,
                    _ => open.0.run(|paths| async move { paths.size(&path).await }).await,
                }?;
                machines.count_check();
                if found == size {
                    Ok(())
                } else {
                    Err(Halt::Differs(format!("the size is {found} and not {size}")))
                }
            }
            3 | 4 => self.send_file(machines, &open, offset, length).await,
            5 => {
                call(&open, |file| async move { file.sync(offset % 2 == 0).await }).await?;
                // A sync through any descriptor covers the mount's writes.
                self.history.synced(&open.0);
                Ok(())
            }
            6..12 => self.write(&open, choice < 8).await,
            12 | 13 => {
                let size = self.random.u64(..MAX_OFFSET) * self.random.u64(..4).min(1);
                self.change(
                    &open,
                    |bytes| bytes.resize(size as usize, 0),
                    |file| async move { file.truncate(size).await },
                )
                .await?;
                let other = self.random.choice(self.open.clone()).unwrap_or(open);
                self.send_file(machines, &other, 0, length).await
            }
            14 => self.change(&open, |_| (), |file| async move { file.write_from_nowhere().await }).await,
            _ => self.store(&open).await,
        }
    }

    async fn reopen(&mut self, machines: &Machines) -> Result<(), Halt> {
        if self.open.len() >= self.random.usize(1..=MAX_DESCRIPTORS) {
            let (mount, file) = self.open.swap_remove(self.random.usize(..self.open.len()));
            close((mount.clone(), file)).await?;
            mount.paths.0.evict();
        }
        let mount = match &self.owner {
            Some(owner) => owner.clone(),
            None => machines.any().await,
        };
        let modes = [
            READING,
            WRITING,
            WRITING,
            OpenMode { appends: true, ..WRITING },
            OpenMode { is_direct: true, ..WRITING },
        ];
        let (mode, path) = (modes[self.random.usize(..modes.len())], self.path.clone());
        let file = mount.run(|paths| async move { paths.open(&path, mode, false).await }).await?;
        self.open.push((mount, Arc::new(file)));
        Ok(())
    }

    fn compare(
        &self,
        machines: &Machines,
        call: &str,
        offset: u64,
        length: u64,
        read: &[u8],
    ) -> Result<(), Halt> {
        let rest = &self.history.now()[offset as usize..];
        let expected = &rest[..rest.len().min(length as usize)];
        machines.count_check();
        match read == expected {
            true => Ok(()),
            false => Err(Halt::Differs(format!(
                "{call} at {offset} gave {} and not {}",
                sketch(read),
                sketch(expected)
            ))),
        }
    }

    async fn send_file(
        &mut self,
        machines: &Machines,
        open: &Open,
        offset: u64,
        length: u64,
    ) -> Result<(), Halt> {
        if self.random.u8(..4) == 0 {
            sleep(LAG).await;
        }
        let has_caught_up = self.recent.1.elapsed() >= LAG;
        let sent = call(open, |file| async move { file.send_file(offset, length).await }).await?;
        if !machines.was_calm(self.recent.1, Instant::now()) {
            Ok(())
        } else if has_caught_up {
            self.recent.0 = vec![self.history.now().clone()];
            self.compare(machines, "sendfile", offset, length, &sent)
        } else {
            check_bytes(&self.recent.0, offset as usize, &sent)
                .map_err(|how| Halt::Differs(format!("for sendfile, {how}")))
        }
    }

    async fn change<F>(
        &mut self,
        open: &Open,
        model: impl FnOnce(&mut Vec<u8>),
        real: impl FnOnce(Arc<Descriptor>) -> F,
    ) -> Result<(), Halt>
    where
        F: Future<Output = SysResult> + Send + 'static,
    {
        self.history.change(&open.0, model);
        call(open, real).await?;
        self.history.returned();
        self.recent.0.push(self.history.now().clone());
        self.recent.1 = Instant::now();
        Ok(())
    }

    async fn write(&mut self, open: &Open, is_at_the_end: bool) -> Result<(), Halt> {
        let size = self.history.now().len();
        let is_small = self.random.bool() || size > 2 * MAX_WRITE;
        let length = self.random.usize(1..if is_small { 600 } else { MAX_WRITE });
        let offset = if open.1.mode.appends || is_at_the_end {
            size
        } else {
            self.random.usize(..MAX_OFFSET as usize)
        };
        let (bytes, is_asynchronous) = (pattern(self.random.u64(..255), length), self.random.bool());
        tracing::debug!(offset, length, is_asynchronous, first = bytes[0], "write");
        let (modelled, offset_given) = (bytes.clone(), offset as u64);
        let real =
            |file: Arc<Descriptor>| async move { file.write(offset_given, &bytes, is_asynchronous).await };
        self.change(open, |file| overwrite(file, offset, &modelled), real).await
    }

    /// Stores into the last pages through a map. Others may add to the file before the `msync`.
    async fn store(&mut self, open: &Open) -> Result<(), Halt> {
        if open.1.mode.appends {
            return Ok(());
        }
        // Sharers recall nothing, so the page stays as it is.
        let other =
            self.open.iter().find(|(mount, file)| file.mode.writes && mount.host != open.0.host).cloned();
        for writer in other.iter().chain([open]) {
            self.write(writer, false).await?;
        }
        let size = self.history.now().len();
        let offset = self.random.usize(size.saturating_sub(PAGE as usize)..size);
        let mut bytes = pattern(self.random.u64(..255), self.random.usize(1..=size - offset));
        if self.random.u8(..4) == 0 {
            bytes.fill(0);
        }
        let modelled = bytes.clone();
        // Seeking makes the pages current.
        let real = |file: Arc<Descriptor>| async move {
            file.end().await.and(file.store(offset as u64, &bytes).await)
        };
        self.change(open, |file| overwrite(file, offset, &modelled), real).await?;
        for writer in other.iter().chain([open]) {
            self.write(writer, true).await?;
            if self.random.u8(..4) == 0 {
                call(open, |file| async move { file.size().await }).await?;
            }
        }
        self.change(open, |_| (), |file| async move { file.sync(true).await }).await?;
        self.history.synced(&open.0);
        Ok(())
    }

    /// For a mount that starts when all is over.
    pub async fn judge(&self, machines: &Machines, mount: &Mount) -> Verdict {
        let (found, path) = (read_in_the_end(mount, &self.path).await?, self.path.clone());
        let object = mount.run(|paths| async move { Ok(paths.find(&path).await?.1.object()) }).await;
        let object = object.map_err(|error| format!("cannot find {}: {error:?}", self.path))?;
        // A restore keeps all that reached the nodes, since it may have been synced.
        let may_have_gaps = self.history.was_told || machines.listed_by_restores.lock().contains(&object);
        // After a failure the program knows not to trust the end of the file, and sharers can leave zeros there.
        let is_all_checked = !may_have_gaps && self.owner.is_some() || !self.history.may_have_lost();
        check_mixture(&self.history.versions, &found, is_all_checked)
            .map_err(|why| format!("in the end, {}: {why}", self.path))
    }
}

fn overwrite(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

async fn close((mount, file): Open) -> SysResult {
    match Arc::into_inner(file).filter(|_| !mount.has_crashed()) {
        Some(file) => mount.run(|_| file.close()).await,
        None => Ok(()),
    }
}
