//! The system calls that take paths.

use std::sync::Arc;

use stripefs_mountd::requests::{KernelName, OpenMode};
use stripefs_mountd::{Entry, KernelId};
use stripefs_wire::meta::{AttributeChanges, Kind, NewInode, ROOT, RenameMode};
use tokio::time::Instant;

use super::caches::{Errno, OTHER_THREAD, Pin, RENAMING_THREAD, SysResult, Vfs};
use super::files::Descriptor;

/// Paths have slashes between their parts, and start at the root.
#[derive(Clone)]
pub struct Paths(pub Arc<Vfs>);

fn name_in(parent: &Pin, name: &str) -> KernelName {
    KernelName { parent: parent.1, name: name.into() }
}

impl Paths {
    /// The kernel looks a path up afresh, once, if a call finds it stale.
    async fn retry_if_stale<T, F: Future<Output = SysResult<T>>>(
        &self,
        call: impl Fn() -> F,
    ) -> SysResult<T> {
        match call().await {
            Err(Errno(libc::ESTALE, _)) => {
                self.0.state.lock().names.values_mut().for_each(|(_, until)| *until = Instant::now());
                call().await
            }
            result => result,
        }
    }

    /// `holds_rename_lock` keeps a directory from being moved to where it has now been found.
    async fn bind(
        &self,
        parent: &Pin,
        name: &str,
        entry: &Entry,
        asked: u64,
        holds_rename_lock: bool,
    ) -> SysResult<Pin> {
        let pin = self.0.enter(entry, asked).await;
        let names = &mut self.0.state.lock().names;
        if entry.attributes.kind == Kind::Directory {
            if holds_rename_lock
                && names.iter().any(|((other, _), (id, _))| *id == entry.id && *other != parent.1)
            {
                return Err(Errno::of(libc::ESTALE));
            }
            names.retain(|_, (id, _)| *id != entry.id);
        }
        names.insert((parent.1, name.into()), (entry.id, Instant::now() + entry.name_life));
        Ok(pin)
    }

    async fn step(&self, parent: &Pin, name: &str, thread: u32, holds_rename_lock: bool) -> SysResult<Pin> {
        let key = (parent.1, name.to_owned());
        let cached =
            || self.0.state.lock().names.get(&key).copied().filter(|(_, until)| Instant::now() < *until);
        // The kernel checks the parent's permissions at every step, which matters only here.
        if cached().is_some() {
            self.0.revalidate(parent.1, None).await?;
        }
        if let Some(pin) = cached().and_then(|(id, _)| self.0.pin(id)) {
            return Ok(pin);
        }
        let asked = self.0.version();
        let found = self.0.ask(self.0.requests.names.lookup(name_in(parent, name), thread)).await;
        let entry = found.inspect_err(|_| _ = self.0.state.lock().names.remove(&key))?;
        self.bind(parent, name, &entry, asked, holds_rename_lock).await
    }

    async fn parent_of<'a>(&self, path: &'a str, thread: u32) -> SysResult<(Pin, &'a str)> {
        let (mut at, mut parts) = (self.0.pin(KernelId(ROOT.0)).expect("the root stays"), path.split('/'));
        let last = parts.next_back().unwrap_or_default();
        for part in parts.filter(|part| !part.is_empty()) {
            at = self.step(&at, part, thread, false).await?;
        }
        Ok((at, last))
    }

    /// For a directory, this is as good as opening it.
    pub async fn find(&self, path: &str) -> SysResult<Pin> {
        let (parent, name) = self.parent_of(path, OTHER_THREAD).await?;
        if name.is_empty() { Ok(parent) } else { self.step(&parent, name, OTHER_THREAD, false).await }
    }

    pub async fn size(&self, path: &str) -> SysResult<u64> {
        self.retry_if_stale(|| async { self.0.revalidate(self.find(path).await?.1, None).await }).await
    }

    pub async fn open(&self, path: &str, mode: OpenMode, creates: bool) -> SysResult<Descriptor> {
        self.retry_if_stale(|| async {
            let (parent, name) = self.parent_of(path, OTHER_THREAD).await?;
            let contents = &self.0.requests.contents;
            let (pin, opened) = match self.step(&parent, name, OTHER_THREAD, false).await {
                Err(Errno(libc::ENOENT, _)) if creates => {
                    let (new, asked) = (NewInode::plain(Kind::File, 0o644, (0, 0)), self.0.version());
                    let (entry, opened) =
                        self.0.ask(contents.create(parent.1, Some(name.into()), new, mode, false)).await?;
                    (self.bind(&parent, name, &entry, asked, false).await?, opened)
                }
                found => {
                    let pin = found?;
                    let opened = self.0.ask(contents.open(pin.1, mode)).await?;
                    (pin, opened)
                }
            };
            Ok(Descriptor::new(self.0.clone(), pin, mode, opened).await)
        })
        .await
    }

    pub async fn make_directory(&self, path: &str) -> SysResult {
        let ((parent, name), asked) = (self.parent_of(path, OTHER_THREAD).await?, self.0.version());
        match self.step(&parent, name, OTHER_THREAD, false).await {
            Err(Errno(libc::ENOENT, _)) => {}
            found => return found.and(Err(Errno::of(libc::EEXIST))),
        }
        let new = NewInode::plain(Kind::Directory, 0o755, (0, 0));
        let entry = self.0.ask(self.0.requests.names.make(name_in(&parent, name), new)).await?;
        self.bind(&parent, name, &entry, asked, false).await.map(drop)
    }

    pub async fn remove(&self, path: &str, is_directory: bool) -> SysResult {
        let (parent, name) = self.parent_of(path, OTHER_THREAD).await?;
        let victim = self.step(&parent, name, OTHER_THREAD, false).await?;
        self.0.ask(self.0.requests.names.remove(name_in(&parent, name), is_directory)).await?;
        self.0.state.lock().names.remove(&(parent.1, name.into()));
        self.0.outdate(victim.1, |_| ());
        Ok(())
    }

    pub async fn rename(&self, from: &str, to: &str) -> SysResult {
        self.retry_if_stale(|| async {
            let (old_parent, old_name) = self.parent_of(from, RENAMING_THREAD).await?;
            let (new_parent, new_name) = self.parent_of(to, RENAMING_THREAD).await?;
            let is_across = old_parent.1 != new_parent.1;
            let moved = self.step(&old_parent, old_name, RENAMING_THREAD, is_across).await?;
            let _replaced = match self.step(&new_parent, new_name, RENAMING_THREAD, is_across).await {
                Err(Errno(libc::ENOENT, _)) => None,
                found => Some(found?),
            };
            let (from, to) = (name_in(&old_parent, old_name), name_in(&new_parent, new_name));
            self.0.ask(self.0.requests.names.rename(from, to, RenameMode::Replace)).await?;
            let names = &mut self.0.state.lock().names;
            let until =
                names.remove(&(old_parent.1, old_name.into())).map_or(Instant::now(), |(_, until)| until);
            names.insert((new_parent.1, new_name.into()), (moved.1, until));
            Ok(())
        })
        .await
    }

    /// Each name, and whether it is a directory's.
    pub async fn list(&self, path: &str) -> SysResult<Vec<(String, bool)>> {
        let (directory, mut found, mut after) = (self.find(path).await?, Vec::new(), 0);
        loop {
            let asked = self.0.version();
            let page = self.0.ask(self.0.requests.names.list(directory.1, after, 4)).await?.entries;
            if page.is_empty() {
                return Ok(found);
            }
            for (cursor, name, entry) in page {
                let (name, life) =
                    (String::from_utf8(name).expect("all names are text"), entry.life.min(entry.name_life));
                self.bind(&directory, &name, &Entry { life, name_life: life, ..entry.clone() }, asked, false)
                    .await?;
                found.push((name, entry.attributes.kind == Kind::Directory));
                after = cursor;
            }
        }
    }

    /// Sets an open directory's time, and returns its count of links.
    pub async fn touch(&self, directory: &Pin) -> SysResult<u32> {
        let changes = AttributeChanges {
            modified: Some(self.0.requests.files.driver.session.now()),
            ..Default::default()
        };
        Ok(self
            .0
            .ask(self.0.requests.attributes.set(directory.1, None, changes, false))
            .await?
            .attributes
            .links)
    }

    pub async fn sync_directory(&self, path: &str) -> SysResult {
        let directory = self.find(path).await?;
        self.0
            .ask(async { Ok(self.0.requests.files.syncs.sync_directory(directory.1.object()).await?) })
            .await
    }
}
