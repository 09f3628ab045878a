//! The live sessions, and the files that they hold open. Pure, and kept only in memory.

use std::collections::{BTreeMap, BTreeSet};

use stripefs_wire::meta::{Hold, LEASE, MetaError, SessionKind, Ticket};
use stripefs_wire::safeguard::Safeguard;
use stripefs_wire::{Epoch, ObjectId, SessionId};

/// Silence is counted in ticks of a second, so a pause of this process expires nobody. Expiry costs
/// a client its unsynced writes and its locks, so it comes well after the end of the lease.
const EXPIRY_TICKS: u64 = 12;
/// A client that hears no answers still renews its lease, and after a restart everyone waits for its list.
const DECLARING_TICKS: u64 = 60;
/// By now the session's lease has ended.
const LAPSE_TICKS: u64 = LEASE.as_secs() + 1;
/// A live client renews its lease well within this.
const PROMPT_TICKS: u64 = 4;
/// How long the files that an expired session had open are kept, in case its client was only asleep.
const KEEPING_TICKS: u64 = 30 * 60;
const MAX_SESSIONS: usize = 4096;
pub const MAX_OPEN_FILES: usize = 1 << 20;

struct Session {
    kind: SessionKind,
    silent_ticks: u64,
    /// The newest map that it is known to have.
    epoch: Epoch,
    /// False from a restart of this service until the client has listed its open files.
    has_declared: bool,
    /// With the token of each file's latest opening.
    open: BTreeMap<ObjectId, u64>,
    last_lock_sequence: u64,
    /// Only if it is older than this start: by slot, the last change that is known to have survived.
    survivors: Option<BTreeMap<u8, u64>>,
}

/// What is left of a session that has expired.
struct Lapsed {
    open: BTreeSet<ObjectId>,
    ticks_left: u64,
}

#[derive(Default)]
pub struct Sessions {
    live: BTreeMap<SessionId, Session>,
    lapsed: BTreeMap<SessionId, Lapsed>,
    /// Sessions that have been ended early. Until it hears of that, a client trusts its map and its caches.
    unaware: BTreeMap<SessionId, Session>,
    /// Files that a rename replaced in this tick and the last. Someone who has just looked one up
    /// must still be able to open it.
    spared: [BTreeSet<ObjectId>; 2],
    ticks_since_start: u64,
}

impl Sessions {
    pub fn has_room(&self) -> bool {
        self.live.len() < MAX_SESSIONS
    }

    pub fn add(&mut self, id: SessionId, kind: SessionKind, has_declared: bool) {
        self.live.insert(
            id,
            Session {
                kind,
                silent_ticks: 0,
                epoch: Epoch(0),
                has_declared,
                open: BTreeMap::new(),
                last_lock_sequence: 0,
                survivors: (!has_declared).then(BTreeMap::new),
            },
        );
    }

    pub fn remove(&mut self, id: SessionId) {
        self.live.remove(&id);
        self.lapsed.remove(&id);
    }

    /// Ends the session, and goes on waiting for its client as for one that is silent.
    pub fn note_unaware(&mut self, id: SessionId) {
        let ended = self.live.remove(&id).filter(|session| session.silent_ticks <= EXPIRY_TICKS);
        if let Some(session) = ended.filter(|_| Safeguard::UnawareClients.is_on()) {
            self.unaware.insert(id, Session { has_declared: false, open: BTreeMap::new(), ..session });
        }
    }

    pub fn note_aware(&mut self, id: SessionId) {
        self.unaware.remove(&id);
    }

    /// The sessions that a client may believe it has.
    fn believed(&self) -> impl Iterator<Item = (&SessionId, &Session)> {
        self.live.iter().chain(&self.unaware)
    }

    /// The files that the session may want again. `None` if it has not said which it has open.
    pub fn open_files(&self, id: SessionId) -> Option<BTreeSet<ObjectId>> {
        match self.live.get(&id).filter(|_| self.is_coherent(id)) {
            Some(session) => session.has_declared.then(|| session.open.keys().copied().collect()),
            None => Some(BTreeSet::new()),
        }
    }

    /// Keeps files for a session that has expired.
    pub fn keep_for(&mut self, id: SessionId, open: BTreeSet<ObjectId>) {
        if self.lapsed.len() >= MAX_SESSIONS {
            self.lapsed.pop_first();
        }
        self.lapsed.insert(id, Lapsed { open, ticks_left: KEEPING_TICKS });
    }

    pub fn has_lapsed(&self, id: SessionId) -> bool {
        self.lapsed.contains_key(&id)
    }

    /// The expired sessions whose files have been kept for long enough.
    pub fn given_up(&self) -> Vec<SessionId> {
        self.lapsed.iter().filter(|(_, lapsed)| lapsed.ticks_left == 0).map(|(id, _)| *id).collect()
    }

    /// Those of `tickets` that an earlier start may have acknowledged and a power loss undone.
    pub fn doubtful(&self, id: SessionId, mut tickets: Vec<Ticket>) -> Vec<Ticket> {
        let survivors = self.live.get(&id).and_then(|session| session.survivors.as_ref());
        tickets
            .retain(|ticket| survivors.is_some_and(|known| known.get(&ticket.slot) < Some(&ticket.sequence)));
        tickets
    }

    pub fn note_survivor(&mut self, id: SessionId, ticket: Ticket) {
        if let Some(survivors) = self.live.get_mut(&id).and_then(|session| session.survivors.as_mut()) {
            survivors.insert(ticket.slot, ticket.sequence);
        }
    }

    fn get(&mut self, id: SessionId) -> Result<&mut Session, MetaError> {
        self.live.get_mut(&id).ok_or(MetaError::Expired)
    }

    pub fn check(&self, id: SessionId) -> Result<(), MetaError> {
        self.live.get(&id).map(drop).ok_or(MetaError::Expired)
    }

    /// Returns whether the client must list its open files.
    pub fn renew(&mut self, id: SessionId, epoch: Epoch) -> Result<bool, MetaError> {
        let session = self.get(id)?;
        (session.silent_ticks, session.epoch) = (0, session.epoch.max(epoch));
        Ok(!session.has_declared)
    }

    /// Counts a second, and returns the sessions that must now end.
    pub fn tick(&mut self) -> Vec<SessionId> {
        self.ticks_since_start += 1;
        let is_overdue =
            |session: &Session| !session.has_declared && self.ticks_since_start > DECLARING_TICKS;
        self.live.values_mut().chain(self.unaware.values_mut()).for_each(|session| session.silent_ticks += 1);
        self.unaware.retain(|_, session| session.silent_ticks <= EXPIRY_TICKS);
        self.lapsed.values_mut().for_each(|lapsed| lapsed.ticks_left = lapsed.ticks_left.saturating_sub(1));
        self.live
            .iter()
            .filter(|(_, session)| session.silent_ticks > EXPIRY_TICKS || is_overdue(session))
            .map(|(id, _)| *id)
            .collect()
    }

    /// Whether the last tick took a client past the end of its lease.
    pub fn has_one_lapsed(&self) -> bool {
        self.believed().any(|(_, session)| session.silent_ticks == LAPSE_TICKS)
    }

    pub fn is_mount(&self, id: SessionId) -> bool {
        self.live.get(&id).is_some_and(|session| session.kind == SessionKind::Mount)
    }

    pub fn is_healer(&self, id: SessionId) -> bool {
        self.live.get(&id).is_some_and(|session| session.kind == SessionKind::Healer)
    }

    /// Whether the session must see what mounts have done and not yet told.
    pub fn is_coherent(&self, id: SessionId) -> bool {
        self.live
            .get(&id)
            .is_some_and(|session| matches!(session.kind, SessionKind::Mount | SessionKind::Library))
    }

    pub fn coherent(&self) -> Vec<SessionId> {
        self.live.keys().copied().filter(|id| self.is_coherent(*id)).collect()
    }

    pub fn have_mounts_declared(&self, except: Option<SessionId>) -> bool {
        self.believed().all(|(id, session)| {
            session.has_declared || session.kind != SessionKind::Mount || Some(*id) == except
        })
    }

    /// Refuses a lock request that a later one has overtaken.
    pub fn check_lock_order(&mut self, id: SessionId, sequence: u64) -> Result<(), MetaError> {
        let last = &mut self.get(id)?.last_lock_sequence;
        *last = sequence.max(*last);
        if *last == sequence { Ok(()) } else { Err(crate::invalid("the request was superseded")) }
    }

    /// Whether every client has `epoch`, or has lost its lease.
    pub fn all_know(&self, epoch: Epoch) -> bool {
        self.believed().all(|(_, session)| session.epoch >= epoch || session.silent_ticks >= LAPSE_TICKS)
    }

    pub fn is_any_silent(&self) -> bool {
        self.believed().any(|(_, session)| (PROMPT_TICKS..LAPSE_TICKS).contains(&session.silent_ticks))
    }

    pub fn mounts(&self) -> u32 {
        self.live.values().filter(|session| session.kind == SessionKind::Mount).count() as u32
    }

    pub fn open(&mut self, id: SessionId, hold: Hold) -> Result<(), MetaError> {
        let open = &mut self.get(id)?.open;
        if open.len() >= MAX_OPEN_FILES {
            return Err(MetaError::Invalid("too many files are open".into()));
        }
        let token = open.entry(hold.inode).or_default();
        *token = hold.token.max(*token);
        Ok(())
    }

    pub fn close(&mut self, id: SessionId, hold: Hold) -> Result<(), MetaError> {
        let open = &mut self.get(id)?.open;
        if open.get(&hold.inode).is_some_and(|token| *token <= hold.token) {
            open.remove(&hold.inode);
        }
        Ok(())
    }

    pub fn declared(&mut self, id: SessionId) -> Result<(), MetaError> {
        self.get(id).map(|session| session.has_declared = true)
    }

    pub fn have_all_declared(&self) -> bool {
        self.live.values().all(|session| session.has_declared)
    }

    pub fn is_held_by(&self, id: SessionId, inode: ObjectId) -> bool {
        self.live.get(&id).is_some_and(|session| session.open.contains_key(&inode))
    }

    pub fn spare(&mut self, inode: ObjectId) {
        self.spared[0].insert(inode);
    }

    /// Returns the files that were spared before the previous call.
    pub fn stop_sparing(&mut self) -> BTreeSet<ObjectId> {
        self.spared.swap(0, 1);
        std::mem::take(&mut self.spared[0])
    }

    pub fn may_be_open(&self, inode: ObjectId) -> bool {
        self.spared.iter().any(|spared| spared.contains(&inode))
            || self.lapsed.values().any(|lapsed| lapsed.open.contains(&inode))
            || self.live.values().any(|session| !session.has_declared || session.open.contains_key(&inode))
    }
}
