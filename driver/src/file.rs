//! A file as the driver sees one.

use stripefs_layout::{Layout, Positions};
use stripefs_wire::block::Rows;
use stripefs_wire::health::Damage;
use stripefs_wire::label::{Label, SizeNote};
use stripefs_wire::map::{ClusterMap, Placement};
use stripefs_wire::meta::{Attributes, MetaError};
use stripefs_wire::node::{Annotation, LockSession};
use stripefs_wire::{GroupId, NodeId, ObjectId, SessionId, meta_calls};

use crate::session::Session;
use crate::{Error, Result};

#[derive(Clone, Copy, Debug)]
pub struct File {
    pub object: ObjectId,
    pub layout: Layout,
    pub group: GroupId,
    /// The session whose hold keeps the file from being deleted. Without one, any session will do.
    pub session: Option<SessionId>,
    /// What the nodes' guards are to check.
    pub annotation: Option<Annotation>,
    /// Has the nodes sync each write as it comes, which saves a round trip if a sync follows it.
    pub syncs_writes: bool,
    /// For the nodes' labels. Writes and cuts amend it.
    pub note: SizeNote,
    /// Whether a mend keeps `note` from the nodes. After a writer's death they may know better, which a restore needs.
    pub hides_note: bool,
    /// How many bytes at the end of a write only fill its last block.
    pub padding: u64,
    /// The writer knows of nothing that was ever stored from the write's first block on.
    pub is_fresh: bool,
}

impl File {
    pub fn new(attributes: &Attributes) -> Result<Self> {
        let placement = attributes.placement.ok_or(Error::Protocol("the inode has no layout".into()))?;
        let layout =
            Layout::from_spec(placement.layout).map_err(|error| Error::Protocol(error.to_string()))?;
        Ok(Self {
            object: attributes.inode,
            layout,
            group: placement.group,
            session: None,
            annotation: None,
            syncs_writes: false,
            note: SizeNote::of(attributes),
            hides_note: attributes.is_abandoned,
            padding: 0,
            is_fresh: false,
        })
    }

    /// `None` if it has been deleted.
    pub(crate) async fn find(session: &Session, object: ObjectId) -> Result<Option<Self>> {
        match session.call(meta_calls::placement(object)).await {
            Err(Error::Meta(MetaError::Gone)) => Ok(None),
            found => Self::new(&found?).map(Some),
        }
    }

    /// Under a shared lock session, which only a later exclusive one ends.
    pub fn shared(self, update: LockSession) -> Self {
        Self {
            annotation: Some(Annotation { verify_shared: None, verify_exclusive: update.exclusive, update }),
            ..self
        }
    }

    /// Under an exclusive lock session, which any later one ends.
    pub fn exclusive(self, update: LockSession) -> Self {
        Self {
            annotation: Some(Annotation {
                verify_shared: Some(update.shared),
                verify_exclusive: update.exclusive,
                update,
            }),
            ..self
        }
    }

    /// For a write or a punch, whose maker knows the size.
    pub(crate) fn with_note(&self, note: SizeNote) -> Self {
        let writer = self.annotation.map_or(note.writer, |annotation| annotation.update.exclusive);
        Self { note: SizeNote { writer, ..note }, hides_note: false, ..*self }
    }

    pub(crate) fn label(&self) -> Label {
        let placement = Placement { layout: self.layout.spec(), group: self.group };
        Label { placement, note: if self.hides_note { SizeNote::default() } else { self.note } }
    }

    pub(crate) fn is_exclusive(&self) -> bool {
        self.annotation.is_some_and(|annotation| annotation.verify_shared.is_some())
    }

    /// Whether every stripe has enough nodes in `map`.
    pub fn is_reachable(&self, map: &ClusterMap) -> bool {
        self.slots(map).is_some_and(|slots| {
            self.layout
                .survives(|slot| !map.presence(slots[slot], self.layout.spare_units()).state.is_readable())
        })
    }

    /// For bad blocks at these positions of `rows`, which lie in one stripe.
    pub(crate) fn damage_at(&self, rows: Rows, positions: Positions) -> Damage {
        let slots =
            positions.iter().map(|position| self.layout.slot(self.layout.stripe_of(rows.start), position));
        let slots = slots.fold(0, |bits, slot| bits | 1 << slot);
        Damage { rows, depth: positions.len() as u8, slots, is_beyond_repair: false }
    }

    /// The nodes of its group, if `map` has that.
    pub fn slots<'a>(&self, map: &'a ClusterMap) -> Option<&'a [NodeId]> {
        map.group(self.group).filter(|slots| slots.len() == self.layout.width())
    }
}
