//! Getting the metadata back from the nodes, and then making the files' sizes agree with their data.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stripefs_driver::{DEFAULT_PATIENCE, Driver, Error, File, Result};
use stripefs_meta::{Doubt, Engine, Restore, Restored, Samples, Survey};
use stripefs_wire::meta::{Attributes, Change, Hold, Kind, MAX_FILE_BYTES, MetaError, Progress, Time};
use stripefs_wire::node::{AdminOperation, BackupId, NodeReply, NodeRequest};
use stripefs_wire::node_calls::{self, NodeCall};
use stripefs_wire::sharing::Claim;
use stripefs_wire::{Call, NodeId, ObjectId, Peer, Transport, meta_calls};
use tokio::time::sleep;

use crate::inodes::inodes_after;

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
        let is_of_interest = |seen: &&Attributes| seen.size > 0 || restored.doubts.contains_key(&seen.inode);
        for seen in page.iter().filter(|seen| seen.kind == Kind::File).filter(is_of_interest) {
            let doubt = restored.doubts.get(&seen.inode);
            if doubt.is_some_and(|doubt| doubt.is_found) {
                verdicts.found.insert(seen.inode);
            }
            if seen.placement.is_some() && !driver.can_reach(&File::new(seen)?) {
                verdicts.unchecked.insert(seen.inode);
                continue;
            }
            let size = settle_size(driver, seen, doubt, survey.objects.contains_key(&seen.inode)).await?;
            match doubt {
                Some(Doubt { is_found: true, .. }) => {}
                _ if size < doubt.map_or(seen.size, |doubt| doubt.known_size.min(seen.size)) => {
                    verdicts.shortened.insert(seen.inode);
                }
                Some(_) => _ = verdicts.being_written.insert(seen.inode),
                None => {}
            }
            // This comes second, since a file that has changed is not shortened.
            if driver.session.sites().is_some() && seen.size > 0 {
                report_later_writer(driver, seen).await?;
            }
        }
    }
}

/// Returns the size that the file then has.
async fn settle_size(
    driver: &Driver,
    seen: &Attributes,
    doubt: Option<&Doubt>,
    has_object: bool,
) -> Result<u64> {
    let is_deleted =
        seen.blocks > 0 && !has_object && driver.end_of_data(&File::new(seen)?, seen.size).await? == 0;
    let (size, blocks) = match doubt {
        _ if is_deleted => (0, 0),
        None => return Ok(seen.size),
        Some(_) if seen.placement.is_none() => (seen.size, 0),
        Some(doubt) => {
            let limit = if doubt.may_grow { MAX_FILE_BYTES } else { seen.size };
            let end = driver.exact_end_of_data(&File::new(seen)?, limit).await?;
            (doubt.size(end.block, end.byte), end.most_blocks)
        }
    };
    // A site gets later sizes from the others. Elsewhere even the same size is published, to end the doubt.
    if driver.session.sites().is_some() && size >= seen.size {
        return Ok(seen.size);
    }
    // The healer may be clearing up after the file's last writer.
    for _ in 0..IDLE_LOOKS {
        if resize(driver, seen, size, blocks).await? {
            return Ok(size);
        }
        sleep(IDLE_PAUSE).await;
    }
    Ok(seen.size)
}

/// Returns whether it did: a file that has changed since `seen` is left alone.
pub async fn resize(driver: &Driver, seen: &Attributes, size: u64, blocks: u64) -> Result<bool> {
    let hold = Hold { inode: seen.inode, token: driver.session.next_number() };
    let now = match driver.session.send_change(meta_calls::open_for_writing(hold, Claim::IfIdle)).await {
        Err(Error::Meta(MetaError::Busy | MetaError::Gone)) => return Ok(false),
        opened => opened?,
    };
    let is_unchanged = now.content_revision == seen.content_revision;
    let mut account = Progress::unchanged(&now);
    if is_unchanged {
        account =
            Progress { size, durable_size: size, blocks, changed: Some(driver.session.now()), ..account };
    }
    driver.session.change(Change::Publish(vec![account])).await?;
    driver.session.close(vec![hold]).await?;
    Ok(is_unchanged)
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
