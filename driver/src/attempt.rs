//! One run of a graph: what each kind of step does.

use std::time::Duration;

use parking_lot::Mutex;
use stripefs_layout::{Action, Computation, Edit, Flaw, Graph, Mend, Positions, Workspace};
use stripefs_wire::block::{Linkage, Rows, Run, Version};
use stripefs_wire::node::{Access, Answer, Operation, Refusal, Room};
use stripefs_wire::{Epoch, Timestamp};
use tokio::time::Instant;

use crate::driver::Stripe;
use crate::engine::{self, Outcome, Performer};
use crate::links::LinkError;
use crate::{Driver, Error, File};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Node,
    /// Try again with a later timestamp.
    Late,
    OldEpoch(Epoch),
    NoSpace,
    /// The rows hold a write that may be torn.
    Doubt,
    Flaw(Flaw),
    Fatal(Error),
}

/// The part that reads, writes and mends have in common: talking to a stripe's nodes.
pub(crate) struct Attempt<'a> {
    pub driver: &'a Driver,
    pub file: &'a File,
    pub stripe: &'a Stripe,
    pub rows: Rows,
    pub timestamp: Timestamp,
    /// The positions that may hold a pre-write of ours.
    promised: Mutex<Positions>,
}

impl<'a> Attempt<'a> {
    pub fn new(driver: &'a Driver, file: &'a File, stripe: &'a Stripe, rows: Rows) -> Self {
        Self { driver, file, stripe, rows, timestamp: driver.clock.next(), promised: Mutex::default() }
    }

    fn access(&self) -> Access {
        Access {
            object: self.file.object,
            rows: self.rows,
            timestamp: self.timestamp,
            annotation: self.file.annotation,
        }
    }

    async fn call(&self, position: usize, operation: Operation) -> Result<Answer, Failure> {
        let pre_writes = matches!(
            operation,
            Operation::PreWrite(..) | Operation::ReadAndPreWrite(..) | Operation::Inspect(_)
        );
        let result = self
            .driver
            .links
            .call(&self.stripe.lease.map, self.stripe.nodes[position], self.stripe.check_units, operation)
            .await;
        let mut promised = self.promised.lock();
        match &result {
            // Waiting again on a node that has failed would only delay the retry.
            Err(LinkError::Failed) => *promised = *promised - Positions::one(position),
            Err(LinkError::Bypassed) => {
                if pre_writes || promised.has(position) {
                    self.driver.links.abandon(self.stripe.nodes[position], self.file.object, self.timestamp);
                }
                *promised = *promised - Positions::one(position);
            }
            // A pre-write that was sent twice is refused the second time, and held all the same.
            _ if pre_writes => *promised |= Positions::one(position),
            _ => {}
        }
        result.map_err(|error| self.driver.classify(error))
    }

    async fn versions(&self, position: usize, operation: Operation) -> Result<(Vec<Version>, u64), Failure> {
        let Answer::Versions { mut versions, held_rows, redirects } = self.call(position, operation).await?
        else {
            return Err(Failure::Fatal(Error::unexpected_answer()));
        };
        if redirects.is_empty() || Box::pin(self.follow(position, &mut versions, redirects)).await {
            return Ok((versions, held_rows));
        }
        match Box::pin(self.call(position, Operation::ReadHere(self.access()))).await? {
            Answer::Versions { versions, .. } => Ok((versions, held_rows)),
            _ => Err(Failure::Fatal(Error::unexpected_answer())),
        }
    }

    /// It pre-writes, which orders it after every mend that has already looked at the rows.
    pub async fn newest(&self, position: usize) -> Result<Vec<Version>, Failure> {
        let newest = self.versions(position, Operation::ReadAndPreWrite(self.access(), Room::None)).await;
        self.release(position).await;
        Ok(newest?.0)
    }

    /// `None` unless the position's blocks are all settled and sound.
    pub async fn settled_runs(&self, position: usize) -> Result<Option<Vec<Run>>, Failure> {
        let (versions, _) = self.versions(position, Operation::ReadHere(self.access())).await?;
        let mut workspace =
            Workspace::new(self.file.layout, self.file.object, self.rows, self.timestamp, Vec::new());
        let is_sound = versions.iter().all(|version| version.linkage.is_none())
            && workspace.accept(position, versions.into_iter().map(|version| version.run).collect()).is_ok();
        Ok(is_sound.then(|| workspace.runs_to_write(position)))
    }

    /// Stores runs that no other node has a part in.
    pub async fn write_alone(&self, position: usize, runs: Vec<Run>) -> Result<(), Failure> {
        if let Err(failure) = self.call(position, Operation::PreWrite(self.access(), Room::Ordinary)).await {
            self.release(position).await;
            return Err(failure);
        }
        self.write(position, Linkage { written: vec![self.stripe.nodes[position]], missed: Vec::new() }, runs)
            .await
    }

    async fn write(&self, position: usize, linkage: Linkage, runs: Vec<Run>) -> Result<(), Failure> {
        if runs.is_empty() {
            self.release(position).await;
            return Ok(());
        }
        let (File { object, syncs_writes: syncs, .. }, timestamp) = (*self.file, self.timestamp);
        let written = self.call(position, Operation::Write { object, timestamp, linkage, runs, syncs }).await;
        if written.is_err() {
            self.release(position).await;
        }
        written.map(drop)
    }

    async fn release(&self, position: usize) {
        if self.promised.lock().has(position) {
            // A pre-write that is not withdrawn expires.
            let _best_effort = self
                .call(position, Operation::Release { object: self.file.object, timestamp: self.timestamp })
                .await;
        }
    }

    async fn undo(&self, action: Action) {
        if let Action::PreWrite(position) | Action::ReadAndPreWrite(position) | Action::Inspect(position) =
            action
        {
            self.release(position).await;
        }
    }
}

impl Driver {
    pub(crate) fn classify(&self, error: LinkError) -> Failure {
        match error {
            LinkError::Failed
            | LinkError::Bypassed
            | LinkError::Refused(Refusal::Restarted | Refusal::Failed(_)) => Failure::Node,
            LinkError::Refused(Refusal::Late(newest)) => {
                self.clock.observe(newest);
                Failure::Late
            }
            LinkError::Refused(Refusal::Expired | Refusal::Busy) => Failure::Late,
            LinkError::Refused(Refusal::OldEpoch(epoch)) => Failure::OldEpoch(epoch),
            LinkError::Refused(Refusal::NoSpace) => Failure::NoSpace,
            LinkError::Refused(Refusal::Fenced(owner)) => Failure::Fatal(Error::Superseded(owner)),
            LinkError::Refused(refusal @ (Refusal::Forbidden | Refusal::Invalid(_))) => {
                Failure::Fatal(Error::Protocol(refusal.to_string()))
            }
        }
    }
}

/// An attempt at a read or a write.
pub(crate) struct Transfer<'a> {
    pub attempt: Attempt<'a>,
    pub workspace: Mutex<Workspace>,
    linkage: Linkage,
    pub edits: &'a [Edit],
    room: Room,
    /// The blocks that the edited data positions held before.
    pub held_blocks: Mutex<u64>,
}

impl<'a> Transfer<'a> {
    pub fn new(attempt: Attempt<'a>, linkage: Linkage, edits: &'a [Edit], room: Room) -> Self {
        let file = attempt.file;
        let workspace =
            Workspace::new(file.layout, file.object, attempt.rows, attempt.timestamp, edits.to_vec());
        Self { attempt, workspace: Mutex::new(workspace), linkage, edits, room, held_blocks: Mutex::new(0) }
    }

    pub async fn run(&self, graph: &Graph) -> Outcome<Failure> {
        engine::run(graph, self).await
    }

    fn room(&self, position: usize) -> Room {
        let stores_only_holes = match self.edits.get(position) {
            Some(edit) => *edit == Edit::Punch,
            None => self.edits.iter().all(|edit| *edit == Edit::Punch),
        };
        if stores_only_holes { Room::None } else { self.room }
    }

    async fn leave_out(&self, missed: Positions) -> Result<(), Failure> {
        let (Attempt { driver, file, stripe, .. }, began) = (&self.attempt, Instant::now());
        match driver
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

    async fn read(&self, position: usize, operation: Operation) -> Result<(), Failure> {
        let reads = !matches!(operation, Operation::PreWrite(..));
        let (versions, held_rows) = self.attempt.versions(position, operation).await?;
        if self.edits.get(position).is_some_and(|edit| *edit != Edit::Keep) {
            *self.held_blocks.lock() += held_rows.min(self.attempt.rows.len());
        }
        if !versions.iter().all(|version| self.attempt.driver.trusts(version)) {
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
        let (position, operation) = match action {
            Action::Read(position) => (position, Operation::Read(access)),
            Action::PreWrite(position) => (position, Operation::PreWrite(access, self.room(position))),
            Action::ReadAndPreWrite(position) => {
                (position, Operation::ReadAndPreWrite(access, self.room(position)))
            }
            Action::Compute(computation) => {
                return self.workspace.lock().compute(computation).map_err(Failure::Flaw);
            }
            Action::Write(position) => {
                let runs = self.workspace.lock().runs_to_write(position);
                return self.attempt.write(position, self.linkage.clone(), runs).await;
            }
            Action::LeaveOut(missed) => return self.leave_out(missed).await,
            Action::Start | Action::Commit | Action::Finish => return Ok(()),
            Action::Inspect(_) | Action::Fetch(_) => unreachable!("only the mend graph has these steps"),
        };
        self.read(position, operation).await
    }

    async fn undo(&self, action: Action) {
        self.attempt.undo(action).await;
    }
}

/// An attempt at the mend graph.
pub(crate) struct Mending<'a> {
    pub attempt: Attempt<'a>,
    pub mend: Mutex<Mend>,
    /// Without this it only looks.
    pub repairs: bool,
}

impl Mending<'_> {
    pub async fn run(&self, graph: &Graph) -> Outcome<Failure> {
        engine::run(graph, self).await
    }

    pub fn rewritten(&self) -> Positions {
        let mend = self.mend.lock();
        (0..self.attempt.stripe.nodes.len())
            .filter(|position| self.repairs && mend.rewrites(*position))
            .collect()
    }
}

impl Performer for Mending<'_> {
    type Failure = Failure;

    async fn perform(&self, action: Action) -> Result<(), Failure> {
        let attempt = &self.attempt;
        match action {
            Action::Inspect(position) => {
                let (versions, _) = attempt.versions(position, Operation::Inspect(attempt.access())).await?;
                self.mend.lock().inspected(position, versions);
            }
            Action::Compute(Computation::Choose) => self.mend.lock().choose(&attempt.stripe.nodes),
            Action::Fetch(position) => {
                let versions = self.mend.lock().wanted(position);
                if !versions.is_empty() {
                    let (versions, _) = attempt
                        .versions(position, Operation::Fetch { object: attempt.file.object, versions })
                        .await?;
                    self.mend
                        .lock()
                        .fetched(position, versions.into_iter().map(|version| version.run).collect());
                }
            }
            Action::Compute(_) => self.mend.lock().rebuild(),
            Action::Write(position) => {
                let runs = if self.repairs { self.mend.lock().runs_to_write(position) } else { Vec::new() };
                let linkage =
                    Linkage { written: attempt.stripe.nodes_at(self.rewritten()), missed: Vec::new() };
                attempt.write(position, linkage, runs).await?;
            }
            Action::Start | Action::Commit | Action::Finish => {}
            Action::LeaveOut(_) | Action::Read(_) | Action::PreWrite(_) | Action::ReadAndPreWrite(_) => {
                unreachable!("not a step of the mend graph")
            }
        }
        Ok(())
    }

    async fn undo(&self, action: Action) {
        self.attempt.undo(action).await;
    }
}
