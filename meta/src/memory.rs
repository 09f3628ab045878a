//! All that the service keeps in memory under one lock, and that changes with its transactions.

use std::mem::take;

use stripefs_kv::Marker;
use stripefs_wire::SessionId;

use crate::control::Rights;
use crate::drafts::Drafts;
use crate::locks::LockTable;
use crate::sessions::Sessions;
use crate::sites::Sites;
use crate::tail::Unsent;

#[derive(Default)]
pub struct Memory {
    pub sessions: Sessions,
    pub rights: Rights,
    pub locks: LockTable,
    pub drafts: Drafts,
    pub marker: Marker,
    pub unsent: Unsent,
    /// Present if the cluster is one of several sites.
    pub sites: Option<Box<Sites>>,
}

impl Memory {
    pub fn remove_session(&mut self, session: SessionId) {
        self.sessions.remove(session);
        self.rights.end_session(session);
        self.locks.end_session(session);
    }

    /// Counts a second, and returns the sessions that must now end.
    pub fn tick(&mut self) -> Vec<SessionId> {
        self.drafts.tick();
        self.sessions.tick()
    }

    /// Whether anything that a request may be waiting for has changed since the last call.
    pub fn take_news(&mut self) -> bool {
        let of_sites = self.sites.as_mut().is_some_and(|sites| take(&mut sites.has_news));
        take(&mut self.rights.has_news) || of_sites
    }
}
