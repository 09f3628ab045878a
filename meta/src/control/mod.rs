//! Who holds which rights, and which must be recalled before a request can go on. Pure, and kept in memory.

mod tree;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use stripefs_wire::sharing::{Recall, Right};
use stripefs_wire::{ObjectId, SessionId};
use tokio::time::Instant;

pub use self::tree::{ControlTree, Holding, Use};

/// Past this many, a session's caching rights are recalled to make room.
const RIGHTS_KEPT_PER_SESSION: usize = 18 << 14;
const MAX_RIGHTS_PER_SESSION: usize = 20 << 14;
const MAX_RECALLS_PER_ANSWER: usize = 1024;
/// A right other than caching is asked for again this often: its holder may not have known of it yet.
const RECALL_REPEAT: Duration = Duration::from_millis(200);
/// After a recall, nobody but the session that needed it may cache the inode for the first time,
/// and nobody may control it for the second.
const CACHE_PAUSE: Duration = Duration::from_millis(100);
const CONTROL_PAUSE: Duration = Duration::from_secs(2);
const NOBODY: SessionId = SessionId(0);

/// The last recall of something on an inode.
#[derive(Clone, Copy)]
struct Contest {
    /// The session that the pauses do not hold for.
    favoured: SessionId,
    when: Instant,
    /// False if the inode only lay under what was wanted.
    was_needed: bool,
}

#[derive(Default)]
pub struct Rights {
    pub tree: ControlTree<SessionId>,
    recalls: BTreeMap<(SessionId, ObjectId, Right), (Recall, Instant)>,
    /// The same, by serial.
    queue: BTreeMap<(SessionId, u64), Recall>,
    pub last_serial: u64,
    contested: BTreeMap<ObjectId, Contest>,
    /// A recall has been made or answered since this was last cleared.
    pub has_news: bool,
}

fn all_of(session: SessionId) -> RangeInclusive<(SessionId, ObjectId, Right)> {
    (session, ObjectId(0), Right::Cache)..=(session, ObjectId(u64::MAX), Right::Deep)
}

impl Rights {
    pub fn recall(
        &mut self,
        holding: Holding<SessionId>,
        waiter: SessionId,
        offers_sharing: bool,
        now: Instant,
    ) {
        let Holding { object: inode, holder, right } = holding;
        let is_waiting = |(_, made): &(Recall, Instant)| right == Right::Cache || now < *made + RECALL_REPEAT;
        let is_new = !self.recalls.get(&(holder, inode, right)).is_some_and(is_waiting);
        // Where sessions take turns at changing an inode, a cache is recalled before it has been of use.
        let is_taking_turns = |last: &Contest| {
            right == Right::Cache
                && now < last.when + CACHE_PAUSE
                && last.favoured == if is_new { holder } else { NOBODY }
        };
        let favoured = if self.contested.get(&inode).is_some_and(is_taking_turns) { NOBODY } else { waiter };
        self.contested.insert(inode, Contest { favoured, when: now, was_needed: true });
        if is_new {
            self.last_serial += 1;
            let recall = Recall { serial: self.last_serial, inode, right, offers_sharing };
            if let Some((earlier, _)) = self.recalls.insert((holder, inode, right), (recall, now)) {
                self.queue.remove(&(holder, earlier.serial));
            }
            self.queue.insert((holder, recall.serial), recall);
            self.has_news = true;
        }
    }

    /// Recalls those of `holdings` that are caches, for no session's sake.
    pub fn recall_caches(&mut self, holdings: Vec<Holding<SessionId>>, now: Instant) {
        for holding in holdings.into_iter().filter(|holding| holding.right == Right::Cache) {
            self.recall(holding, NOBODY, false, now);
        }
    }

    /// Recalls what others cache in and under a directory, unless there is more than `most` below it, or
    /// anything else. Says whether it did.
    pub fn recall_below(
        &mut self,
        waiter: SessionId,
        directory: ObjectId,
        most: usize,
        now: Instant,
    ) -> bool {
        if self.tree.count_others_below(directory, waiter) > most || !self.may_control(waiter, directory, now)
        {
            return false;
        }
        let mut holdings = self.tree.others_below(directory, waiter);
        holdings.extend(self.tree.holdings(directory).filter(|holding| holding.holder != waiter));
        let are_caches = holdings.iter().all(|holding| holding.right == Right::Cache);
        for holding in holdings.into_iter().filter(|_| are_caches) {
            self.recall(holding, waiter, false, now);
            let was_needed = holding.object == directory;
            self.contested.insert(holding.object, Contest { favoured: waiter, when: now, was_needed });
        }
        are_caches
    }

    pub fn recall_all_caches(&mut self, now: Instant) {
        let holdings = self.tree.holders().flat_map(|holder| self.tree.held_by(holder)).collect();
        self.recall_caches(holdings, now);
    }

    /// The oldest of a session's recalls after `serial`.
    pub fn recalls(&self, session: SessionId, serial: u64) -> Vec<Recall> {
        // A serial from the future is from before a restart.
        let first = if serial > self.last_serial { 0 } else { serial + 1 };
        let found = self.queue.range((session, first)..=(session, u64::MAX));
        found.map(|(_, recall)| *recall).take(MAX_RECALLS_PER_ANSWER).collect()
    }

    /// An answer that comes twice must not end a right that was granted again in between.
    pub fn stop_caching(&mut self, session: SessionId, inode: ObjectId, serial: u64) {
        if self
            .recalls
            .get(&(session, inode, Right::Cache))
            .is_some_and(|(recall, _)| recall.serial == serial)
        {
            self.revoke(Holding { object: inode, holder: session, right: Right::Cache });
        }
    }

    pub fn has_cache_recalls_through(&self, serial: u64) -> bool {
        self.recalls.values().any(|(recall, _)| recall.right == Right::Cache && recall.serial <= serial)
    }

    pub fn revoke(&mut self, holding: Holding<SessionId>) {
        self.tree.revoke(holding);
        if let Some((recall, _)) = self.recalls.remove(&(holding.holder, holding.object, holding.right)) {
            self.queue.remove(&(holding.holder, recall.serial));
            self.has_news = true;
        }
    }

    pub fn end_session(&mut self, session: SessionId) {
        self.tree.held_by(session).collect::<Vec<_>>().into_iter().for_each(|holding| self.revoke(holding));
    }

    /// `path` is the inode and its ancestors, as far as the first that the tree knows.
    pub fn grant_caching(&mut self, session: SessionId, path: &[ObjectId], now: Instant) -> bool {
        let is_contested = |last: &Contest| last.favoured != session && now < last.when + CACHE_PAUSE;
        if self.contested.get(&path[0]).is_some_and(is_contested)
            || self.recalls.contains_key(&(session, path[0], Right::Cache))
        {
            return false;
        }
        let count = self.tree.count(session);
        if count >= RIGHTS_KEPT_PER_SESSION && self.recalls.range(all_of(session)).next().is_none() {
            // Directories in use have rights below them, and are worth most.
            let is_surplus = |holding: &Holding<SessionId>| {
                holding.right == Right::Cache && !self.tree.has_any_below(holding.object)
            };
            let surplus =
                Vec::from_iter(self.tree.held_by(session).filter(is_surplus).take(MAX_RECALLS_PER_ANSWER));
            surplus.into_iter().for_each(|holding| self.recall(holding, session, false, now));
        }
        if count >= MAX_RIGHTS_PER_SESSION {
            return false;
        }
        self.tree.grant(path, session, Right::Cache);
        true
    }

    /// Whether a session must wait to join a file's sharers, who could otherwise never all be recalled.
    pub fn is_closed_to(&self, session: SessionId, inode: ObjectId) -> bool {
        let is_recalled = |holder| self.recalls.contains_key(&(holder, inode, Right::Share));
        !is_recalled(session) && self.tree.holdings(inode).any(|holding| is_recalled(holding.holder))
    }

    pub fn may_control(&self, session: SessionId, directory: ObjectId, now: Instant) -> bool {
        self.contested.get(&directory).is_none_or(|last| {
            last.favoured == session || !last.was_needed || now >= last.when + CONTROL_PAUSE
        })
    }

    pub fn forget_old_contests(&mut self, now: Instant) {
        self.contested.retain(|_, last| now < last.when + CONTROL_PAUSE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nobody_caches_for_a_moment_what_sessions_take_turns_at_changing() {
        let (mut rights, now, [one, two]) = (Rights::default(), Instant::now(), [1, 2].map(SessionId));
        let path = [ObjectId(3)];
        assert!(rights.grant_caching(one, &path, now));
        for (holder, waiter, may_cache) in [(one, two, true), (two, one, false)] {
            let holding = Holding { object: path[0], holder, right: Right::Cache };
            (0..2).for_each(|_| rights.recall(holding, waiter, false, now));
            rights.revoke(holding);
            assert_eq!(rights.grant_caching(waiter, &path, now), may_cache);
        }
        assert!(rights.grant_caching(one, &path, now + CACHE_PAUSE));
    }

    #[test]
    fn a_recall_of_all_under_a_directory_keeps_others_from_controlling_only_that() {
        let (mut rights, now, [remover, reader]) = (Rights::default(), Instant::now(), [1, 2].map(SessionId));
        let path = [3, 2].map(ObjectId);
        rights.tree.grant(&path, reader, Right::Cache);
        rights.tree.grant(&path[1..], reader, Right::Cache);
        assert!(rights.recall_below(remover, path[1], 9, now));
        assert_eq!(path.map(|directory| rights.may_control(reader, directory, now)), [true, false]);
    }

    #[test]
    fn caches_under_a_directory_are_recalled_together_if_they_are_few_and_nothing_else_is_there() {
        let (mut rights, now, [remover, reader]) = (Rights::default(), Instant::now(), [1, 2].map(SessionId));
        for path in [[5, 3, 2], [6, 3, 2], [7, 4, 2]] {
            rights.tree.grant(&path.map(ObjectId), reader, Right::Cache);
        }
        rights.tree.grant(&[8, 4].map(ObjectId), reader, Right::Write);
        for (directory, most) in [(3, 1), (4, 9), (2, 9)] {
            assert!(!rights.recall_below(remover, ObjectId(directory), most, now));
        }
        assert!(rights.recalls(reader, 0).is_empty());
        assert!(rights.recall_below(remover, ObjectId(3), 2, now));
        let recalls = rights.recalls(reader, 0);
        assert_eq!(Vec::from_iter(recalls.iter().map(|recall| recall.inode.0)), [5, 6]);
        assert_eq!(rights.recalls(reader, recalls[0].serial).len(), 1);
        recalls.iter().for_each(|recall| rights.stop_caching(reader, recall.inode, recall.serial));
        assert!(!rights.tree.has_others_below(ObjectId(3), remover) && rights.queue.is_empty());
    }
}
