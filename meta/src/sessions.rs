//! The live sessions, and the files that they hold open. Pure, and kept only in memory.

use std::collections::BTreeMap;

use stripefs_wire::meta::{Hold, LEASE, MetaError, SessionKind};
use stripefs_wire::{Epoch, ObjectId, SessionId};

/// Silence is counted in ticks of a second, so a pause of this process expires nobody.
const LEASE_TICKS: u64 = LEASE.as_secs() + 2;
const EXPIRY_TICKS: u64 = LEASE_TICKS + 3;
const MAX_SESSIONS: usize = 4096;
const MAX_OPEN_FILES: usize = 1 << 20;

struct Session {
    kind: SessionKind,
    silent_ticks: u64,
    /// The newest map that it is known to have.
    epoch: Epoch,
    /// False from a restart of this service until the client has listed its open files.
    has_declared: bool,
    /// With the token of each file's latest opening.
    open: BTreeMap<ObjectId, u64>,
}

#[derive(Default)]
pub struct Sessions(BTreeMap<SessionId, Session>);

impl Sessions {
    pub fn has_room(&self) -> bool {
        self.0.len() < MAX_SESSIONS
    }

    pub fn add(&mut self, id: SessionId, kind: SessionKind, has_declared: bool) {
        self.0.insert(
            id,
            Session { kind, silent_ticks: 0, epoch: Epoch(0), has_declared, open: BTreeMap::new() },
        );
    }

    pub fn remove(&mut self, id: SessionId) {
        self.0.remove(&id);
    }

    fn get(&mut self, id: SessionId) -> Result<&mut Session, MetaError> {
        self.0.get_mut(&id).ok_or(MetaError::Expired)
    }

    pub fn check(&mut self, id: SessionId) -> Result<(), MetaError> {
        self.get(id).map(drop)
    }

    /// Returns whether the client must list its open files.
    pub fn renew(&mut self, id: SessionId, epoch: Epoch) -> Result<bool, MetaError> {
        let session = self.get(id)?;
        (session.silent_ticks, session.epoch) = (0, session.epoch.max(epoch));
        Ok(!session.has_declared)
    }

    /// Counts a second, and returns the sessions that have now been silent for too long.
    pub fn tick(&mut self) -> Vec<SessionId> {
        self.0.values_mut().for_each(|session| session.silent_ticks += 1);
        self.0.iter().filter(|(_, session)| session.silent_ticks > EXPIRY_TICKS).map(|(id, _)| *id).collect()
    }

    /// Whether every client has `epoch`, or has lost its lease.
    pub fn all_know(&self, epoch: Epoch) -> bool {
        self.0.values().all(|session| session.epoch >= epoch || session.silent_ticks > LEASE_TICKS)
    }

    pub fn mounts(&self) -> u32 {
        self.0.values().filter(|session| session.kind == SessionKind::Mount).count() as u32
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

    pub fn may_be_open(&self, inode: ObjectId) -> bool {
        self.0.values().any(|session| !session.has_declared || session.open.contains_key(&inode))
    }
}
