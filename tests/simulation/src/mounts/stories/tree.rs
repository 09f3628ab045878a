//! A tree that one mount after another changes, in bursts that bring it under deep control.

use std::collections::BTreeMap;
use std::sync::Arc;

use stripefs_wire::SessionId;

use crate::mounts::kernel::{Errno, Paths, SysResult};
use crate::mounts::machines::{Machines, Mount};
use crate::mounts::model::History;
use crate::mounts::programs::{Entries, WRITING, walk};
use crate::{Host, Verdict};

#[derive(Clone, Debug)]
enum Change {
    Make(String, bool),
    Remove(String, bool),
    /// It stays open, and its time is set afterwards.
    RemoveOpen(String),
    Rename(String, String),
}

pub struct Tree {
    top: String,
    history: History<Entries>,
    /// That in which each mount made its first change.
    sessions: BTreeMap<Host, SessionId>,
}

fn is_below(path: &str, directory: &str) -> bool {
    path.strip_prefix(directory).is_some_and(|rest| rest.starts_with('/'))
}

/// What POSIX says of a change: the errno, or what the tree then is.
fn predict(entries: &Entries, change: &Change) -> Result<Entries, i32> {
    let (mut after, is_empty) = (entries.clone(), |path| !entries.keys().any(|other| is_below(other, path)));
    match change {
        Change::Make(path, true) if entries.contains_key(path) => return Err(libc::EEXIST),
        Change::Make(path, is_directory) => _ = after.insert(path.clone(), *is_directory),
        Change::Remove(path, _) | Change::RemoveOpen(path) if !is_empty(path) => return Err(libc::ENOTEMPTY),
        Change::Remove(path, _) | Change::RemoveOpen(path) => _ = after.remove(path),
        Change::Rename(from, to) if is_below(to, from) => return Err(libc::EINVAL),
        Change::Rename(from, to) if from != to => {
            match (entries[from], entries.get(to)) {
                (false, Some(true)) => return Err(libc::EISDIR),
                (true, Some(false)) => return Err(libc::ENOTDIR),
                _ if !is_empty(to) => return Err(libc::ENOTEMPTY),
                _ => {}
            }
            let moved = Vec::from_iter(after.extract_if(.., |path, _| path == from || is_below(path, from)));
            after.extend(
                moved
                    .into_iter()
                    .map(|(path, is_directory)| (format!("{to}{}", &path[from.len()..]), is_directory)),
            );
        }
        Change::Rename(..) => {}
    }
    Ok(after)
}

async fn make(paths: Paths, change: Change) -> SysResult {
    match change {
        Change::Make(path, true) => paths.make_directory(&path).await,
        Change::Make(path, false) => paths.open(&path, WRITING, true).await?.close().await,
        Change::Remove(path, is_directory) => paths.remove(&path, is_directory).await,
        Change::RemoveOpen(path) => {
            let open = paths.find(&path).await?;
            paths.remove(&path, true).await?;
            match paths.touch(&open).await? {
                0 => Ok(()),
                links => Err(Errno(libc::EMLINK, format!("a removed directory has {links} links"))),
            }
        }
        Change::Rename(from, to) => paths.rename(&from, &to).await,
    }
}

pub async fn tell(machines: &Machines) -> Verdict<Vec<Tree>> {
    let mut trees = Vec::new();
    while machines.goes_on() {
        let top = format!("tree-{}", machines.world.random(|random| random.u32(..)));
        let mut tree =
            Tree { top: top.clone(), history: History::new(Entries::new()), sessions: BTreeMap::new() };
        let made = machines
            .any()
            .await
            .run(
                |paths| async move { paths.make_directory(&top).await.and(paths.sync_directory(&top).await) },
            )
            .await;
        match made {
            Ok(()) => {
                tree.grow(machines).await.map_err(|why| format!("{}: {why}", tree.top))?;
                trees.push(tree);
            }
            Err(error) => machines.excuse(tree.history.began, "making a tree", &error)?,
        }
        machines.pause().await;
    }
    Ok(trees)
}

impl Tree {
    fn choose(&self, random: &mut fastrand::Rng) -> Change {
        let entries = self.history.now();
        let directories =
            entries.iter().filter(|(path, is_directory)| **is_directory && path.matches('/').count() < 3);
        let directory = random.choice(Vec::from_iter(directories.map(|(path, _)| path).chain([&self.top])));
        let place = format!(
            "{}/{}",
            directory.unwrap_or(&self.top),
            random.choice(["a", "b", "c"]).unwrap_or_default()
        );
        match (random.choice(entries), random.u8(..10)) {
            (Some((path, _)), 0..4) => Change::Rename(path.clone(), place),
            (Some((path, true)), 4) => Change::RemoveOpen(path.clone()),
            (Some((path, is_directory)), 4..6) => Change::Remove(path.clone(), *is_directory),
            _ => Change::Make(place.clone(), entries.contains_key(&place) || random.u8(..3) > 0),
        }
    }

    async fn grow(&mut self, machines: &Machines) -> Verdict {
        let mut difference = None;
        while machines.goes_on() && !self.history.may_have_lost() && difference.is_none() {
            difference = self
                .burst(machines, &machines.any().await)
                .await
                .or_else(|error| self.hear(machines, error).map(|()| None))?;
            machines.pause().await;
            self.history.let_time_pass(machines);
        }
        let unsynced = self.history.unsynced();
        for mount in unsynced.iter().filter(|mount| !mount.has_crashed()) {
            self.sync(mount).await.or_else(|error| self.hear(machines, error))?;
        }
        if !self.history.may_have_lost() {
            difference.map_or(Ok(()), |how| Err(format!("{how}, and no loss was reported")))?;
            unsynced.iter().for_each(|mount| self.history.synced(mount));
        }
        Ok(())
    }

    fn hear(&mut self, machines: &Machines, error: Errno) -> Verdict {
        self.history.was_told = true;
        machines.excuse(self.history.began, "a call", &error)
    }

    async fn sync(&self, mount: &Mount) -> SysResult {
        let top = self.top.clone();
        mount.run(|paths| async move { paths.sync_directory(&top).await }).await
    }

    /// Returns how the tree differs from the model, if it does.
    async fn burst(&mut self, machines: &Machines, mount: &Arc<Mount>) -> SysResult<Option<String>> {
        for _ in 0..machines.world.random(|random| random.u8(1..10)) {
            if self.history.may_have_lost() {
                return Ok(None);
            }
            let change = machines.world.random(|random| self.choose(random));
            let expected = predict(self.history.now(), &change);
            self.sessions.entry(mount.host).or_insert(mount.session());
            self.history.change(mount, |entries| *entries = expected.clone().unwrap_or(entries.clone()));
            let made = mount.run(|paths| make(paths, change.clone())).await;
            tracing::debug!(mount = ?mount.host, ?change, ?made);
            self.history.returned();
            machines.count_check();
            match made {
                Err(error @ Errno(libc::EIO | libc::ENOTCONN, _)) => return Err(error),
                made if made.as_ref().err().map(|error| error.0) == expected.as_ref().err().copied() => {}
                made => {
                    return Ok(Some(format!("{change:?} gave {made:?} and not {:?}", expected.map(drop))));
                }
            }
        }
        let (top, choice) = (self.top.clone(), machines.world.random(|random| random.u8(..6)));
        match choice {
            0 => self.sync(mount).await.map(|()| self.history.synced(mount))?,
            1 => mount.paths.0.evict(),
            2 | 3 => {
                let found = machines.any().await.run(|paths| walk(paths, top)).await?;
                return Ok((found != *self.history.now())
                    .then(|| format!("it has {found:?} and not {:?}", self.history.now())));
            }
            _ => {}
        }
        Ok(None)
    }

    /// For a mount that starts when all is over.
    pub async fn judge(&self, mount: &Mount) -> Verdict {
        let (top, versions) = (self.top.clone(), &self.history.versions);
        let found = mount
            .run(|paths| walk(paths, top))
            .await
            .map_err(|error| format!("cannot walk {}: {error:?}", self.top))?;
        // A lone mount's crash leaves a prefix of its changes. After other losses, later changes may have met another tree.
        let has_only_crashed =
            |mount: &Mount| mount.has_crashed() && self.sessions[&mount.host] == mount.session();
        let is_judged = !self.history.may_have_lost()
            || matches!(&self.history.unsynced()[..], [only] if has_only_crashed(only));
        match !is_judged || versions.contains(&found) {
            true => Ok(()),
            false => Err(format!("in the end, {} has {found:?}, which is none of {versions:?}", self.top)),
        }
    }
}
