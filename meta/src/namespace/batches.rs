//! Changes that a mount made under its control, and the inode numbers that it makes them with.

use std::collections::BTreeMap;
use std::ops::Range;

use stripefs_kv::Records;
use stripefs_wire::meta::{Attributes, BATCH_SLOT, Change, MetaAnswer, MetaError, Ticket};
use stripefs_wire::sharing::{Deferred, MAX_BATCH_CHANGES, Right};
use stripefs_wire::{ObjectId, SessionId};

use super::Namespace;
use crate::records::{Batches, Outcome, TicketRow};
use crate::{Result, invalid, keys};

const NUMBERS_PER_RESERVATION: u64 = 4096;

impl Namespace<'_, '_> {
    fn batches(&self, session: SessionId) -> Result<Batches> {
        Ok(self.txn.load(&keys::session(keys::BATCHES, session))?.unwrap_or_default())
    }

    pub fn batch_count(&self) -> Result<u64> {
        Ok(self.batches(self.session)?.count)
    }

    pub(super) fn reserve_inodes(&mut self) -> Result<Outcome> {
        let (first, batches) = (self.take_numbers(NUMBERS_PER_RESERVATION)?, self.batches(self.session)?);
        let unused_numbers = first..ObjectId(first.0 + NUMBERS_PER_RESERVATION);
        let answer = Outcome::Numbers(unused_numbers.clone());
        self.txn.save(keys::session(keys::BATCHES, self.session), &Batches { unused_numbers, ..batches });
        Ok(answer)
    }

    /// A change that is refused costs no other. `Expired` means that a power loss undid an earlier batch.
    pub fn apply_batch(&mut self, sequence: u64, changes: Vec<Deferred>) -> Result<MetaAnswer> {
        let (mut batches, refusals) =
            (self.batches(self.session)?, keys::ticket(self.session, keys::REFUSALS_SLOT));
        if sequence == batches.count {
            let refused = match self.txn.load::<TicketRow>(&refusals)? {
                Some((of_batch, Ok(Outcome::Refused(places)))) if of_batch == sequence => places,
                _ => Vec::new(),
            };
            return Ok(MetaAnswer::Applied { touched: batches.touched, refused });
        } else if sequence < batches.count || changes.len() > MAX_BATCH_CHANGES {
            return Err(invalid("the batch was superseded, or is too long"));
        } else if sequence - 1 > batches.count {
            return Err(MetaError::Expired);
        }
        let (mut touched, mut refused) = (BTreeMap::new(), Vec::new());
        for (place, deferred) in (0..=u8::MAX).zip(changes) {
            match self.apply_deferred(deferred, &mut batches.unused_numbers) {
                Ok(changed) => {
                    touched.extend(changed.into_iter().map(|attributes| (attributes.inode, attributes)))
                }
                Err(error @ MetaError::Storage(_)) => return Err(error),
                Err(error) => {
                    tracing::warn!(session = %self.session, %error, "a change in a batch was refused");
                    refused.push(place);
                }
            }
            // A later change may move what this one moved, so the control tree follows step by step.
            self.update_rights()?;
        }
        (batches.count, batches.touched) = (sequence, touched.into_values().collect());
        self.txn.save(keys::session(keys::BATCHES, self.session), &batches);
        if !refused.is_empty() {
            self.txn.save(refusals, &(sequence, Result::Ok(Outcome::Refused(refused.clone()))));
        }
        Ok(MetaAnswer::Applied { touched: batches.touched, refused })
    }

    fn apply_deferred(
        &mut self,
        deferred: Deferred,
        unused: &mut Range<ObjectId>,
    ) -> Result<Vec<Attributes>> {
        let Deferred { time, subject, takes_control, change } = deferred;
        self.now = time;
        // After a refusal, a name may lead elsewhere than the mount thought.
        if let Change::Remove { at, .. } | Change::Rename { from: at, .. } = &change
            && self.entry(at)?.is_none_or(|entry| entry.inode != subject)
        {
            return Err(MetaError::NotFound);
        }
        match change {
            Change::Create { at, new, open } if unused.contains(&subject) => {
                unused.start = ObjectId(subject.0 + 1);
                let made = self.create(&at, new, open, Some(subject))?;
                self.effects.controlled.extend(takes_control.then_some((subject, Right::Deep)));
                Ok(made)
            }
            Change::Remove { at, directory } => self.remove(&at, directory),
            Change::Rename { from, to, mode } => self.rename(&from, &to, mode),
            Change::SetAttributes(inode, changes) => Ok(vec![self.set_attributes(inode, changes)?]),
            _ => Err(invalid("that change cannot be in a batch")),
        }
    }

    /// Whether the change with this ticket, or a later one in its slot, has been made.
    pub fn has_made(&self, Ticket { slot, sequence }: Ticket) -> Result<bool> {
        let last = match slot {
            BATCH_SLOT => self.batch_count()?,
            _ => self.txn.load(&keys::ticket(self.session, slot))?.map_or(0, |(last, _): TicketRow| last),
        };
        Ok(last >= sequence)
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
