//! One run of a read's or a write's graph: what each kind of step does.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_layout::{Action, Edit, Flaw, Graph, Positions, Workspace};
use stripefs_wire::Timestamp;
use stripefs_wire::block::{Linkage, Rows};
use stripefs_wire::node::{Operation, Room};
use stripefs_wire::node_calls::{self, Found, NodeCall};
use tokio::time::Instant;

use crate::attempt::Attempt;
use crate::engine::{self, Outcome, Performer};
use crate::failure::Failure;
use crate::file::File;
use crate::links::Links;
use crate::stripe::Stripe;
use crate::trust::Trust;
use crate::witnesses::Witnesses;

pub(crate) struct Transfers {
    pub links: Arc<Links>,
    pub trust: Arc<Trust>,
    pub witnesses: Arc<Witnesses>,
}

impl Transfers {
    pub fn begin<'a>(
        &'a self,
        file: &'a File,
        stripe: &'a Stripe,
        rows: Rows,
        linkage: Linkage,
        edits: &'a [Edit],
        room: Room,
    ) -> Transfer<'a> {
        let attempt = Attempt::new(&self.links, file, stripe, rows);
        let workspace =
            Mutex::new(Workspace::new(file.layout, file.object, rows, attempt.timestamp, edits.to_vec()));
        Transfer {
            transfers: self,
            attempt,
            workspace,
            linkage,
            edits,
            room,
            stand_ins: Positions::NONE,
            held_blocks: Mutex::new(0),
            covered_through: Mutex::default(),
        }
    }
}

/// An attempt at a read or a write.
pub(crate) struct Transfer<'a> {
    transfers: &'a Transfers,
    pub attempt: Attempt<'a>,
    pub workspace: Mutex<Workspace>,
    linkage: Linkage,
    pub edits: &'a [Edit],
    room: Room,
    /// The positions that also keep the blocks of the one that is left out.
    pub stand_ins: Positions,
    /// The blocks that the edited data positions held before.
    pub held_blocks: Mutex<u64>,
    /// After a logged write, the time of the rows' latest checks.
    pub covered_through: Mutex<Timestamp>,
}

impl Transfer<'_> {
    pub async fn run(&self, graph: &Graph) -> Outcome<Failure> {
        engine::run(graph, self).await
    }

    fn room(&self, position: usize) -> Room {
        let stores_only_holes = match self.edits.get(position).filter(|_| !self.stand_ins.has(position)) {
            Some(edit) => *edit == Edit::Punch,
            None => self.edits.iter().all(|edit| *edit == Edit::Punch),
        };
        match () {
            () if stores_only_holes => Room::None,
            () if self.stand_ins.has(position) => Room::StandIn,
            () => self.room,
        }
    }

    async fn leave_out(&self, missed: Positions) -> Result<(), Failure> {
        let (Attempt { file, stripe, .. }, began) = (&self.attempt, Instant::now());
        match self
            .transfers
            .witnesses
            .leave_out(file, stripe, missed, self.linkage.written.len())
            .await
            .map_err(Failure::Fatal)?
        {
            false => Err(Failure::OldEpoch(stripe.lease.map.epoch)),
            // The pre-writes may have expired meanwhile. The next attempt will not have to wait.
            true if began.elapsed() > Duration::from_secs(1) => Err(Failure::Late),
            true => Ok(()),
        }
    }

    async fn log(&self, position: usize) -> Result<(), Failure> {
        let owner =
            self.edits.iter().position(|edit| *edit != Edit::Keep).expect("a logged write edits a position");
        let run =
            self.workspace.lock().runs_to_write(owner).pop().expect("the record is made before the commit");
        let (held_rows, covered) = self.attempt.log(position, self.linkage.clone(), (owner, run)).await?;
        if position == owner {
            *self.held_blocks.lock() = held_rows.min(self.attempt.rows.len());
        } else {
            let covered_through = &mut *self.covered_through.lock();
            *covered_through = covered.max(*covered_through);
        }
        Ok(())
    }

    async fn write_blind(&self, position: usize) -> Result<(), Failure> {
        let (runs, needs_holes) =
            (self.workspace.lock().runs_to_write(position), self.edits.contains(&Edit::Keep));
        let held_rows = self.attempt.write_blind(position, self.linkage.clone(), runs, needs_holes).await?;
        self.count_held(position, held_rows);
        Ok(())
    }

    fn count_held(&self, position: usize, held_rows: u64) {
        if self.edits.get(position).is_some_and(|edit| *edit != Edit::Keep) {
            *self.held_blocks.lock() += held_rows.min(self.attempt.rows.len());
        }
    }

    async fn read(&self, position: usize, call: NodeCall<Found>) -> Result<(), Failure> {
        let reads = !matches!(call.request, Operation::PreWrite(..));
        let (versions, held_rows) = self.attempt.versions(position, call).await?;
        self.count_held(position, held_rows);
        if versions.iter().any(|version| version.record_of().is_some()) {
            return Err(Failure::Flaw(Flaw::Unfolded(position)));
        } else if !versions.iter().all(|version| self.transfers.trust.trusts(version)) {
            return Err(Failure::Doubt);
        }
        let runs = versions.into_iter().map(|version| version.run).collect();
        if reads { self.workspace.lock().accept(position, runs).map_err(Failure::Flaw) } else { Ok(()) }
    }
}

impl Performer for Transfer<'_> {
    type Failure = Failure;

    async fn perform(&self, action: Action) -> Result<(), Failure> {
        let access = self.attempt.access();
        let (position, call) = match action {
            Action::Read(position) => (position, node_calls::read(access)),
            Action::PreWrite(position) => (position, node_calls::pre_write(access, self.room(position))),
            Action::ReadAndPreWrite(position) => {
                (position, node_calls::read_and_pre_write(access, self.room(position)))
            }
            Action::Compute(computation) => {
                return self.workspace.lock().compute(computation).map_err(Failure::Flaw);
            }
            Action::Write(position) => {
                let runs = |position| self.workspace.lock().runs_to_write(position);
                let slow = self.stand_ins.has(position).then(|| self.attempt.stripe.stood_in_for());
                let spare = slow.and_then(|slow| slow.iter().next()).map(|slow| (slow, runs(slow)));
                return self.attempt.write(position, self.linkage.clone(), runs(position), spare).await;
            }
            Action::Log(position) => return self.log(position).await,
            Action::WriteBlind(position) => return self.write_blind(position).await,
            Action::LeaveOut(missed) => return self.leave_out(missed).await,
            Action::Start | Action::Commit | Action::Finish => return Ok(()),
            Action::Inspect(_) | Action::Describe(_) | Action::Fetch(_) => {
                unreachable!("these steps are a mend's")
            }
        };
        self.read(position, call).await
    }

    async fn undo(&self, action: Action) {
        self.attempt.undo(action).await;
    }
}
