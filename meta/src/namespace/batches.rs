//! What is kept of the changes that a mount made under its control, and the inode numbers that it makes them with.

use std::ops::ControlFlow;

use stripefs_kv::Records;
use stripefs_wire::meta::{BATCH_SLOT, MetaAnswer, MetaError, Ticket};
use stripefs_wire::sharing::MAX_BATCH_CHANGES;
use stripefs_wire::{ObjectId, SessionId};

use super::numbers;
use crate::records::{Batches, Outcome, TicketRow};
use crate::{Result, Txn, invalid, keys};

const NUMBERS_PER_RESERVATION: u64 = 4096;

pub struct Batching<'a, 't> {
    pub(super) txn: &'a mut Txn<'t>,
    pub(super) session: SessionId,
}

impl Batching<'_, '_> {
    fn batches(&self, session: SessionId) -> Result<Batches> {
        Ok(self.txn.load(&keys::session(keys::BATCHES, session))?.unwrap_or_default())
    }

    pub fn batch_count(&self) -> Result<u64> {
        Ok(self.batches(self.session)?.count)
    }

    pub fn reserve_inodes(&mut self) -> Result<Outcome> {
        let (first, batches) =
            (numbers::take(self.txn, NUMBERS_PER_RESERVATION)?, self.batches(self.session)?);
        let unused_numbers = first..ObjectId(first.0 + NUMBERS_PER_RESERVATION);
        let answer = Outcome::Numbers(unused_numbers.clone());
        self.txn.save(keys::session(keys::BATCHES, self.session), &Batches { unused_numbers, ..batches });
        Ok(answer)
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
        if unused.is_empty() { Ok(()) } else { numbers::add_garbage(self.txn, unused) }
    }

    /// Whether a mount may yet make a file with this number.
    pub fn is_reserved(&self, number: ObjectId) -> Result<bool> {
        let all =
            self.txn.load_range::<Batches>(stripefs_kv::Key::table(keys::BATCHES).prefixed(), usize::MAX)?;
        Ok(all.iter().any(|(_, batches)| batches.unused_numbers.contains(&number)))
    }

    /// The record to go on from, or else the answer to a batch that has been applied before.
    /// `Expired` means that a power loss undid an earlier batch.
    pub fn begin(&self, sequence: u64, length: usize) -> Result<ControlFlow<MetaAnswer, Batches>> {
        let batches = self.batches(self.session)?;
        if sequence == batches.count {
            let refused =
                match self.txn.load::<TicketRow>(&keys::ticket(self.session, keys::REFUSALS_SLOT))? {
                    Some((of_batch, Ok(Outcome::Refused(places)))) if of_batch == sequence => places,
                    _ => Vec::new(),
                };
            Ok(ControlFlow::Break(MetaAnswer::Applied { touched: batches.touched, refused }))
        } else if sequence < batches.count || length > MAX_BATCH_CHANGES {
            Err(invalid("the batch was superseded, or is too long"))
        } else if sequence - 1 > batches.count {
            Err(MetaError::Expired)
        } else {
            Ok(ControlFlow::Continue(batches))
        }
    }

    /// Keeps the answer, in case the batch is sent again.
    pub fn finish(&mut self, batches: Batches, refused: Vec<u8>) -> MetaAnswer {
        self.txn.save(keys::session(keys::BATCHES, self.session), &batches);
        if !refused.is_empty() {
            let row: TicketRow = (batches.count, Ok(Outcome::Refused(refused.clone())));
            self.txn.save(keys::ticket(self.session, keys::REFUSALS_SLOT), &row);
        }
        MetaAnswer::Applied { touched: batches.touched, refused }
    }
}
