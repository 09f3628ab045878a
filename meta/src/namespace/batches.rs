//! Changes that a mount made under its control, and the inode numbers that it makes them with.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use stripefs_wire::meta::{Attributes, Change, MetaAnswer, MetaError};
use stripefs_wire::sharing::{Deferred, MAX_BATCH_CHANGES, Right};
use stripefs_wire::{ObjectId, SessionId};

use super::Namespace;
use crate::{Result, invalid, keys};

const NUMBERS_PER_RESERVATION: u64 = 4096;

#[derive(Default, Serialize, Deserialize)]
struct Batches {
    unused_numbers: Range<ObjectId>,
    count: u64,
    /// What the last batch touched, in case it is sent again.
    touched: Vec<Attributes>,
}

impl Namespace<'_, '_> {
    fn batches(&self, session: SessionId) -> Result<Batches> {
        Ok(self.txn.load(&keys::session(keys::BATCHES, session))?.unwrap_or_default())
    }

    pub fn batch_count(&self) -> Result<u64> {
        Ok(self.batches(self.session)?.count)
    }

    pub(super) fn reserve_inodes(&mut self) -> Result<MetaAnswer> {
        let (first, batches) = (self.take_numbers(NUMBERS_PER_RESERVATION)?, self.batches(self.session)?);
        let unused_numbers = first..ObjectId(first.0 + NUMBERS_PER_RESERVATION);
        let answer = MetaAnswer::Numbers(unused_numbers.clone());
        self.txn.save(keys::session(keys::BATCHES, self.session), &Batches { unused_numbers, ..batches });
        Ok(answer)
    }

    /// Makes all the changes or none. `Expired` means that a power loss undid an earlier batch.
    pub fn apply_batch(&mut self, sequence: u64, changes: Vec<Deferred>) -> Result<MetaAnswer> {
        let mut batches = self.batches(self.session)?;
        if sequence == batches.count {
            return Ok(MetaAnswer::Touched(batches.touched));
        } else if sequence < batches.count || changes.len() > MAX_BATCH_CHANGES {
            return Err(invalid("the batch was superseded, or is too long"));
        } else if sequence - 1 > batches.count {
            return Err(MetaError::Expired);
        }
        let mut touched = BTreeMap::new();
        for Deferred { time, number, takes_control, change } in changes {
            self.now = time;
            let changed = match (change, number) {
                (Change::Create { at, new, open }, Some(number))
                    if batches.unused_numbers.contains(&number) =>
                {
                    batches.unused_numbers.start = ObjectId(number.0 + 1);
                    self.effects.controlled.extend(takes_control.then_some((number, Right::Deep)));
                    self.create(&at, new, open, Some(number))?
                }
                (Change::Remove { at, directory }, None) => self.remove(&at, directory)?,
                (Change::Rename { from, to, mode }, None) => self.rename(&from, &to, mode)?,
                (Change::SetAttributes(inode, changes), None) => vec![self.set_attributes(inode, changes)?],
                _ => return Err(invalid("that change cannot be in a batch")),
            };
            touched.extend(changed.into_iter().map(|attributes| (attributes.inode, attributes)));
            // A later change may move what this one moved, so the control tree follows step by step.
            self.update_rights()?;
        }
        (batches.count, batches.touched) = (sequence, touched.into_values().collect());
        self.txn.save(keys::session(keys::BATCHES, self.session), &batches);
        Ok(MetaAnswer::Touched(batches.touched))
    }

    /// A power loss may have undone files that have data under the unused numbers.
    pub fn forget_batches(&mut self, session: SessionId) -> Result<()> {
        let unused = self.batches(session)?.unused_numbers;
        self.txn.delete(keys::session(keys::BATCHES, session));
        if unused.is_empty() { Ok(()) } else { self.add_garbage(unused) }
    }

    /// Whether a mount may yet make a file with this number.
    pub fn is_reserved(&self, number: ObjectId) -> Result<bool> {
        let all =
            self.txn.load_range::<Batches>(stripefs_kv::Key::table(keys::BATCHES).prefixed(), usize::MAX)?;
        Ok(all.iter().any(|(_, batches)| batches.unused_numbers.contains(&number)))
    }
}
