//! Which unsettled versions a client may use as they are: the secured ones, and its own, unless one of those may be torn.

use parking_lot::Mutex;
use stripefs_wire::block::{Content, Version};
use stripefs_wire::{SessionId, Timestamp};

pub(crate) struct Trust {
    client: SessionId,
    /// This client's own unsettled writes are known to be whole if they are later than this.
    after: Mutex<Timestamp>,
}

impl Trust {
    pub fn new(client: SessionId) -> Self {
        Self { client, after: Mutex::default() }
    }

    /// Whether a version may be built on and shown without first mending its rows.
    pub fn trusts(&self, version: &Version) -> bool {
        let is_own = version.written.follows_in_series(self.trusted_after());
        version.linkage.is_none() || version.is_secured() || is_own && version.run.content != Content::Missing
    }

    pub fn trusted_after(&self) -> Timestamp {
        Timestamp { client: self.client, ..*self.after.lock() }
    }

    /// Notes that the write with this timestamp may be torn.
    pub fn distrust(&self, timestamp: Timestamp) {
        let mut trusted_after = self.after.lock();
        *trusted_after = timestamp.max(*trusted_after);
    }
}
