//! Getting the metadata back from the nodes, and saying what became of each file.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stripefs_driver::{DEFAULT_PATIENCE, Driver, Error, File, Result};
use stripefs_meta::{Doubt, Engine, Restore, Restored, Samples, Survey};
use stripefs_wire::meta::{Attributes, Change, Kind, MetaError, Progress, Time};
use stripefs_wire::node::{AdminOperation, BackupId, NodeReply, NodeRequest};
use stripefs_wire::node_calls::{self, NodeCall};
use stripefs_wire::{Call, NodeId, ObjectId, Peer, Transport};
use tokio::time::sleep;

use crate::inodes::inodes_after;
use crate::sizes::{amend_if_idle, find_size, resize};

const BANDS_PER_REQUEST: usize = 512;
const IDLE_LOOKS: usize = 25;
const IDLE_PAUSE: Duration = Duration::from_millis(200);

type Outcome<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// One node's backup.
#[derive(Clone, Debug)]
pub struct Copy {
    pub node: NodeId,
    peer: Peer,
    id: BackupId,
    changed_bytes: u64,
}

/// What the nodes have for a restore.
pub struct Sources<'a> {
    transport: &'a dyn Transport,
    pub survey: Survey,
    /// The nodes that have answered.
    peers: BTreeMap<NodeId, Peer>,
    /// The newest is last.
    copies: Vec<Copy>,
}

impl<'a> Sources<'a> {
    pub fn new(transport: &'a dyn Transport) -> Self {
        Self { transport, survey: Survey::default(), peers: BTreeMap::new(), copies: Vec::new() }
    }

    async fn ask<T>(&self, peer: &Peer, Call { request, reader }: NodeCall<T>) -> Outcome<T> {
        let mut request = NodeRequest::from(request);
        let reply: NodeReply =
            stripefs_wire::call(self.transport, peer, &mut request, DEFAULT_PATIENCE).await?;
        Ok(reader.read(reply.result?)?)
    }

    pub async fn visit(&mut self, node: NodeId, peer: Peer) -> Outcome<()> {
        let status = self.ask(&peer, node_calls::status()).await?;
        self.survey.boots.insert(node, status.boot);
        self.survey.epoch = self.survey.epoch.max(status.epoch);
        let held = self.ask(&peer, node_calls::list_backups()).await?;
        self.copies.extend(held.into_iter().map(|(id, changed_bytes)| Copy {
            node,
            peer: peer.clone(),
            id,
            changed_bytes,
        }));
        self.copies.sort_by_key(|copy| (copy.id, copy.changed_bytes));
        let roster = self.ask(&peer, node_calls::get_roster()).await?;
        if roster.version > self.survey.roster.version {
            self.survey.roster = roster;
        }
        let marks = self.ask(&peer, node_calls::get_marks()).await?;
        self.survey.marks.extend(marks);
        let mut after = Some(ObjectId(0));
        while let Some(from) = after {
            let page = self.ask(&peer, node_calls::describe_objects(from)).await?;
            after = page.last().map(|facts| facts.object).filter(|last| *last > from);
            for facts in page {
                self.survey.objects.entry(facts.object).or_default().hear(facts);
            }
        }
        self.peers.insert(node, peer);
        Ok(())
    }

    /// The newest that has not been tried.
    pub fn next_copy(&mut self) -> Option<Copy> {
        self.copies.pop()
    }

    /// Fills an empty engine. Returns the time of the last change that it then has.
    pub async fn restore(&self, copy: &Copy, engine: &dyn Engine, now: Time) -> Outcome<(Time, Restored)> {
        let (mut restore, mut offset) = (Restore::new(engine), 0);
        while let bytes @ [_, ..] = &self.ask(&copy.peer, node_calls::get_backup(copy.id, offset)).await?[..]
        {
            offset += bytes.len() as u64;
            restore.feed(bytes).await?;
        }
        offset = 0;
        while let bytes @ [_, ..] = &self.ask(&copy.peer, node_calls::get_changes(copy.id, offset)).await?[..]
            && restore.feed_changes(bytes).await?
        {
            offset += bytes.len() as u64;
        }
        let sound_bytes = restore.sound_change_bytes();
        if self.copies.last().is_some_and(|next| next.id == copy.id && next.changed_bytes > sound_bytes) {
            return Err("its changes are damaged or cut short".into());
        }
        let until = restore.changed_until.unwrap_or(copy.id.taken);
        let mut restored = restore.finish(&self.survey, now).await?;
        for object in restored.unplaced.clone() {
            let mut samples = Samples::new();
            for (node, peer) in &self.peers {
                samples.insert(*node, self.ask(peer, node_calls::sample(object)).await?);
            }
            restored.place(engine, object, self.survey.objects[&object], &samples, now).await?;
        }
        for peer in self.peers.values() {
            self.reinstate(peer, &restored).await?;
        }
        Ok((until, restored))
    }

    /// The healer shelves objects that an earlier restore could make no file of.
    async fn reinstate(&self, peer: &Peer, restored: &Restored) -> Outcome<()> {
        let mut after = None;
        loop {
            let mut page = self.ask(peer, node_calls::list_shelved(after)).await?;
            let Some(last) = page.last().copied().filter(|last| Some(*last) > after) else { return Ok(()) };
            after = Some(last);
            page.retain(|(object, _)| restored.doubts.get(object).is_some_and(|doubt| doubt.is_found));
            for some in page.chunks(BANDS_PER_REQUEST) {
                self.ask(peer, AdminOperation::Reinstate(some.into()).into()).await?;
            }
        }
    }
}

/// The files that a restore could not bring back just as they were.
#[derive(Default)]
pub struct Verdicts {
    pub found: BTreeSet<ObjectId>,
    pub being_written: BTreeSet<ObjectId>,
    pub shortened: BTreeSet<ObjectId>,
    pub unchecked: BTreeSet<ObjectId>,
}

/// For a restored cluster whose nodes have joined.
pub async fn check_restored_files(driver: &Driver, survey: &Survey, restored: &Restored) -> Result<Verdicts> {
    let (mut verdicts, mut after) = (Verdicts::default(), ObjectId(0));
    loop {
        let page = inodes_after(&driver.session, after).await?;
        let Some(last) = page.last() else { return Ok(verdicts) };
        after = last.inode;
        for seen in page.iter().filter(|seen| seen.kind == Kind::File) {
            let doubt = restored.doubts.get(&seen.inode);
            if doubt.is_some_and(|doubt| doubt.is_found) {
                verdicts.found.insert(seen.inode);
            }
            if seen.placement.is_some() && !driver.can_reach(&File::new(seen)?) {
                verdicts.unchecked.insert(seen.inode);
                continue;
            }
            let is_site = driver.session.sites().is_some();
            let (earlier_size, size) = match doubt {
                Some(doubt) if !is_site => (doubt.known_size, await_size(driver, seen).await),
                _ => (
                    doubt.map_or(seen.size, |doubt| doubt.known_size.min(seen.size)),
                    shorten(driver, seen, doubt, survey.objects.contains_key(&seen.inode)).await,
                ),
            };
            let size = match size {
                // The healer has lost a node that it needs.
                Err(Error::Meta(MetaError::Contended)) if !is_site => {
                    verdicts.unchecked.insert(seen.inode);
                    continue;
                }
                size => size?,
            };
            match doubt {
                Some(Doubt { is_found: true, .. }) => {}
                _ if size < earlier_size => _ = verdicts.shortened.insert(seen.inode),
                Some(_) => _ = verdicts.being_written.insert(seen.inode),
                None => {}
            }
            // This comes second, since a file that has changed is not shortened.
            if is_site && seen.size > 0 {
                report_later_writer(driver, seen).await?;
            }
        }
    }
}

/// Nobody else becomes a file's writer until the healer has checked its size.
async fn await_size(driver: &Driver, seen: &Attributes) -> Result<u64> {
    for _ in 0..IDLE_LOOKS {
        if let Some(checked) = amend_if_idle(driver, seen.inode, Progress::unchanged).await? {
            return Ok(checked.size);
        }
        sleep(IDLE_PAUSE).await;
    }
    Ok(seen.size)
}

/// For a file whose data has been deleted, or for one of a site, which gets larger sizes from the others.
/// Returns the size that it then has.
async fn shorten(driver: &Driver, seen: &Attributes, doubt: Option<&Doubt>, has_object: bool) -> Result<u64> {
    let found = if seen.size > 0 { find_size(driver, seen, doubt, has_object).await? } else { None };
    let Some((size, blocks)) = found.filter(|(size, _)| *size < seen.size) else { return Ok(seen.size) };
    // The healer may be clearing up after the file's last writer.
    for _ in 0..IDLE_LOOKS {
        if resize(driver, seen, size, blocks).await? {
            return Ok(size);
        }
        sleep(IDLE_PAUSE).await;
    }
    Ok(seen.size)
}

/// The nodes' guards show whether the file has had a writer since the backup. A site then fetches it again.
async fn report_later_writer(driver: &Driver, seen: &Attributes) -> Result<()> {
    let reported = match driver.fence(&File::new(seen)?.shared(seen.lock_session)).await {
        Err(Error::Superseded(later)) => {
            driver.session.change(Change::RaiseLockSession(seen.inode, later)).await.map(drop)
        }
        fenced => fenced,
    };
    match reported {
        Err(Error::Meta(MetaError::Gone)) => Ok(()),
        reported => reported,
    }
}
