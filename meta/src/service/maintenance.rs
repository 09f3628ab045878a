//! What the healer and administrators need of the service: garbage, checks and backups.

use std::ops::Range;

use stripefs_kv::{Key, Records};
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{Attributes, LEASE, MetaError, Time};
use stripefs_wire::node::BackupId;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::{Meta, SWEEP_BATCH};
use crate::namespace::{Namespace, find_problems, numbers, repair_problem};
use crate::records::Counters;
use crate::{Packer, Result, invalid, keys};

/// More than this are repaired but not listed.
const MAX_LISTED_PROBLEMS: usize = 1000;

/// Where to send the number of copies that a backup made.
pub type BackupRequest = oneshot::Sender<Result<u32>>;

impl Meta {
    pub(super) async fn reclaim(&self) -> Result<()> {
        self.reap_spared().and_then(|()| self.reap_spared())?;
        let wanted = self.transact(|namespace| Counters::load(namespace.inodes.txn))?.last_garbage;
        self.reclaim_wanted.notify_one();
        // The caller goes on to find out for itself whether there is room.
        let _done_or_timed_out = timeout(LEASE, self.reclaimed.wait_for(|through| *through >= wanted)).await;
        Ok(())
    }

    /// Resolves when a client is waiting for garbage to be deleted.
    pub async fn reclaim_wanted(&self) {
        self.reclaim_wanted.notified().await;
    }

    /// Numbered ranges of objects that may be deleted, and the number that this list is whole up to.
    pub async fn garbage(&self, after: u64, limit: usize) -> Result<(Vec<Range<ObjectId>>, u64)> {
        if !self.memory.lock().sessions.have_all_declared() {
            return Ok((Vec::new(), after));
        }
        let (objects, through) = self.transact(|namespace| {
            let found = namespace.inodes.txn.load_range(keys::after(keys::GARBAGE, after), limit)?;
            let through = match found.last() {
                Some((key, _)) => key.numbers::<1>()?[0],
                None => Counters::load(namespace.inodes.txn)?.last_garbage,
            };
            Ok((found.into_iter().map(|(_, objects)| objects).collect::<Vec<_>>(), through))
        })?;
        // A power loss must not bring back a file whose data is gone.
        if !objects.is_empty() {
            self.sync().await?;
        }
        Ok((objects, through))
    }

    /// Notes how far the nodes that are up, and all the nodes, have deleted garbage.
    pub fn reclaimed(&self, by_those_up: u64, by_all: u64) -> Result<()> {
        self.reclaimed.set(by_those_up);
        let done = Key::table(keys::GARBAGE)..keys::after(keys::GARBAGE, by_all).start;
        while self.transact(|namespace| {
            let batch = namespace.inodes.txn.scan(done.clone(), 100)?;
            Ok(batch.into_iter().map(|(key, _)| namespace.inodes.txn.delete(key)).count() > 0)
        })? {}
        Ok(())
    }

    /// Has the nodes delete `object` if no file owns it.
    pub fn discard_if_gone(&self, object: ObjectId) -> Result<()> {
        self.transact(|namespace| match namespace.inodes.attributes(object) {
            // A number that has yet to be given out will belong to a file by the time this is acted on.
            Err(MetaError::Gone) if namespace.membership().is_unissued(object)? => Ok(()),
            Err(MetaError::Gone) if namespace.batching().is_reserved(object)? => Ok(()),
            Err(MetaError::Gone) => {
                numbers::add_garbage(namespace.inodes.txn, object..ObjectId(object.0 + 1))
            }
            found => found.map(drop),
        })
    }

    /// `None` if it has been deleted.
    pub fn inode(&self, inode: ObjectId) -> Result<Option<Attributes>> {
        match self.transact(|namespace| namespace.inodes.attributes(inode)) {
            Err(MetaError::Gone) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Files whose writer died, and which may have data past their end.
    pub fn abandoned_files(&self, after: ObjectId) -> Result<Vec<ObjectId>> {
        self.transact(|namespace| namespace.inodes.listed(keys::ABANDONED, after, SWEEP_BATCH))
    }

    pub fn forget_abandoned(&self, inode: ObjectId) -> Result<()> {
        self.transact(|namespace| namespace.departures().forget_abandoned(inode))
    }

    /// The redo logs of sessions that have ended.
    pub fn abandoned_logs(&self) -> Result<Vec<ObjectId>> {
        self.transact(|namespace| namespace.redo_logs().abandoned_logs())
    }

    pub(super) async fn check(&self, repair: bool) -> Result<Vec<String>> {
        // Half of one tree and half of another would look damaged, and be made so by a repair.
        let comparisons =
            |namespace: &mut Namespace| match namespace.sites().ok().map(|sites| &sites.standing) {
                Some(standing) if !standing.record.is_whole => Err(invalid(
                    "this site has yet to finish comparing its tree with another's; try again later",
                )),
                standing => Ok(standing.map(|standing| standing.comparisons)),
            };
        let (before, (reader, _)) = (self.transact(comparisons)?, self.engine.freeze()?);
        let problems =
            tokio::task::spawn_blocking(move || find_problems(&*reader)).await.map_err(invalid)??;
        for problem in problems.iter().filter(|_| repair) {
            self.transact(|namespace| match comparisons(namespace)? == before {
                true => repair_problem(&mut namespace.names(), problem),
                false => Err(invalid("this site took on another's tree during the check; try again")),
            })?;
        }
        self.sync().await?;
        Ok(problems.iter().take(MAX_LISTED_PROBLEMS).map(ToString::to_string).collect())
    }

    pub(super) async fn request_backup(&self) -> Result<u32> {
        self.recall_all_control().await?;
        let (request, answer) = oneshot::channel();
        self.backup_requests.0.try_send(request).map_err(|_| invalid("backups are already waiting"))?;
        answer.await.map_err(invalid)?
    }

    pub async fn backup_wanted(&self) -> BackupRequest {
        self.backup_requests.1.lock().await.recv().await.expect("this service holds the sender")
    }

    pub async fn backup(&self) -> Result<(BackupId, Packer)> {
        let (epoch, taken) = (self.cluster().map.epoch, Time::now(&*self.clock));
        let (reader, sequence) = self.engine.freeze()?;
        // Otherwise a power loss could give a later backup a lower number.
        self.sync().await?;
        Ok((BackupId { epoch, sequence, taken }, Packer::new(reader)))
    }
}
