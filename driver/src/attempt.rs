//! What reads, writes and mends have in common: talking to a stripe's nodes under one timestamp.

use parking_lot::Mutex;
use stripefs_layout::{Action, Positions, Workspace};
use stripefs_wire::Timestamp;
use stripefs_wire::block::{Linkage, Rows, Run, Version};
use stripefs_wire::node::{Access, BlindWrite, LoggedWrite, Operation, Room, StandIn};
use stripefs_wire::node_calls::{self, Found, NodeCall};

use crate::failure::Failure;
use crate::file::File;
use crate::links::{LinkError, Links};
use crate::redirect;
use crate::stripe::Stripe;

pub(crate) struct Attempt<'a> {
    links: &'a Links,
    pub file: &'a File,
    pub stripe: &'a Stripe,
    pub rows: Rows,
    pub timestamp: Timestamp,
    /// The positions that may hold a pre-write of ours.
    promised: Mutex<Positions>,
}

impl<'a> Attempt<'a> {
    pub fn new(links: &'a Links, file: &'a File, stripe: &'a Stripe, rows: Rows) -> Self {
        Self { links, file, stripe, rows, timestamp: links.next_timestamp(), promised: Mutex::default() }
    }

    pub fn access(&self) -> Access {
        Access {
            object: self.file.object,
            rows: self.rows,
            timestamp: self.timestamp,
            annotation: self.file.annotation,
        }
    }

    async fn call<T>(&self, position: usize, call: impl Into<NodeCall<T>>) -> Result<T, Failure> {
        let call = call.into();
        let pre_writes = matches!(
            call.request,
            Operation::PreWrite(..) | Operation::ReadAndPreWrite(..) | Operation::Inspect(_)
        );
        let result = self
            .links
            .call(&self.stripe.lease.map, self.stripe.nodes[position], self.stripe.spare_units, call)
            .await;
        let mut promised = self.promised.lock();
        match &result {
            // Waiting again on a node that has failed would only delay the retry.
            Err(LinkError::Failed) => *promised = *promised - Positions::one(position),
            Err(LinkError::Bypassed) => {
                if pre_writes || promised.has(position) {
                    self.links.abandon(self.stripe.nodes[position], self.file.object, self.timestamp);
                }
                *promised = *promised - Positions::one(position);
            }
            // A pre-write that was sent twice is refused the second time, and held all the same.
            _ if pre_writes => *promised |= Positions::one(position),
            _ => {}
        }
        result.map_err(Failure::from)
    }

    pub async fn versions(
        &self,
        position: usize,
        call: NodeCall<Found>,
    ) -> Result<(Vec<Version>, u64), Failure> {
        let Found { mut versions, held_rows, redirects } = self.call(position, call).await?;
        let (links, stripe, object) = (self.links, self.stripe, self.file.object);
        if !redirects.is_empty()
            && !Box::pin(redirect::follow(links, stripe, object, position, &mut versions, redirects)).await
        {
            versions = Box::pin(self.call(position, node_calls::read_here(self.access()))).await?.versions;
        }
        Ok((versions, held_rows))
    }

    /// It pre-writes, which orders it after every mend that has already looked at the rows.
    pub async fn newest(&self, position: usize) -> Result<Vec<Version>, Failure> {
        let newest = self.versions(position, node_calls::read_and_pre_write(self.access(), Room::None)).await;
        self.release(position).await;
        Ok(newest?.0)
    }

    /// `None` unless the position's blocks are all settled and sound.
    pub async fn settled_runs(&self, position: usize) -> Result<Option<Vec<Run>>, Failure> {
        let (versions, _) = self.versions(position, node_calls::read_here(self.access())).await?;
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
        self.write(
            position,
            Linkage { written: vec![self.stripe.nodes[position]], missed: Vec::new() },
            runs,
            None,
        )
        .await
    }

    /// `spare` has the position that this one stands in for, with its runs.
    pub async fn write(
        &self,
        position: usize,
        linkage: Linkage,
        runs: Vec<Run>,
        spare: Option<(usize, Vec<Run>)>,
    ) -> Result<(), Failure> {
        let stand_in = spare.filter(|(_, runs)| !runs.is_empty()).map(|(position, runs)| {
            Box::new(StandIn { node: self.stripe.nodes[position], position: position as u8, runs })
        });
        if runs.is_empty() && stand_in.is_none() {
            self.release(position).await;
            return Ok(());
        }
        let (File { object, syncs_writes: syncs, .. }, timestamp) = (*self.file, self.timestamp);
        let label = Some(self.file.label());
        let write = Operation::Write { object, timestamp, linkage, runs, stand_in, syncs, label };
        let written = self.call(position, write).await;
        if written.is_err() {
            self.release(position).await;
        }
        written
    }

    /// Returns how many of the rows were not holes, and the time of their latest version outside the log.
    pub async fn log(
        &self,
        position: usize,
        linkage: Linkage,
        (owner, run): (usize, Run),
    ) -> Result<(u64, Timestamp), Failure> {
        let write = LoggedWrite {
            access: self.access(),
            is_pre_written: self.promised.lock().has(position),
            record_of: (owner != position).then_some(owner as u8),
            linkage,
            run,
            syncs: self.file.syncs_writes,
            label: self.file.label(),
        };
        let logged = self.call(position, node_calls::log(write)).await;
        if logged.is_err() {
            self.release(position).await;
        }
        logged
    }

    /// Returns how many of the rows were not holes.
    pub async fn write_blind(
        &self,
        position: usize,
        linkage: Linkage,
        runs: Vec<Run>,
        needs_holes: bool,
    ) -> Result<u64, Failure> {
        let (access, syncs, label) = (self.access(), self.file.syncs_writes, self.file.label());
        let write = BlindWrite { access, needs_holes, linkage, runs, syncs, label };
        Ok(self.call(position, node_calls::write_blind(write)).await?.held_rows)
    }

    async fn release(&self, position: usize) {
        if self.promised.lock().has(position) {
            // A pre-write that is not withdrawn expires.
            let _best_effort = self
                .call(position, Operation::Release { object: self.file.object, timestamp: self.timestamp })
                .await;
        }
    }

    pub async fn undo(&self, action: Action) {
        if let Action::PreWrite(position) | Action::ReadAndPreWrite(position) | Action::Inspect(position) =
            action
        {
            self.release(position).await;
        }
    }
}
