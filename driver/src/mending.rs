//! One run of the mend graph: what each kind of step does, and what is then left to settle.

use parking_lot::Mutex;
use stripefs_layout::{Action, Computation, Graph, Mend, Positions};
use stripefs_wire::block::{Linkage, MAX_REQUEST_ROWS, Rows, Run, Version};
use stripefs_wire::node::{Missed, Settled};
use stripefs_wire::node_calls;

use crate::attempt::Attempt;
use crate::engine::{self, Outcome, Performer};
use crate::failure::Failure;

/// An attempt at the mend graph, or at a logged read, which is its first half.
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

    fn rewritten(&self) -> Positions {
        let mend = self.mend.lock();
        (0..self.attempt.stripe.nodes.len())
            .filter(|position| self.repairs && mend.rewrites(*position))
            .collect()
    }

    /// The rows that are now whole, and those of them in which an absent node may differ.
    pub fn to_settle(&self) -> (Vec<Settled>, Vec<Missed>) {
        let Attempt { file, stripe, rows, timestamp, .. } = self.attempt;
        let has_rewritten = !self.rewritten().is_empty();
        let mend = self.mend.lock();
        let unsettled = || mend.versions().filter(|version| version.linkage.is_some());
        if !self.repairs || !has_rewritten && unsettled().next().is_none() {
            return (Vec::new(), Vec::new());
        }
        let notices = |ranges: Vec<Rows>| {
            let cut = |ranges: Vec<Rows>, lost: &Rows| {
                ranges.into_iter().flat_map(|range| range.without(*lost)).collect()
            };
            let whole = mend.findings().lost.iter().fold(Rows::union(ranges), cut);
            whole.into_iter().filter(|rows| !rows.is_empty()).map(|rows| Settled {
                object: file.object,
                rows,
                timestamp,
            })
        };
        let missed_by = |position: usize| {
            let (node, is_check) = (stripe.nodes[position], file.layout.check_positions().has(position));
            // The data's node has a secured write as it is. Only the checks change when that is folded.
            let concerns_it = |version: &&Version| {
                is_check && version.is_secured()
                    || version.linkage.iter().flat_map(Linkage::nodes).any(|named| named == node)
            };
            let concerned = unsettled().filter(concerns_it).map(|version| version.run.rows.intersect(rows));
            notices(concerned.collect()).map(move |write| Missed { node, write })
        };
        (notices(vec![rows]).collect(), stripe.absent().iter().flat_map(missed_by).collect())
    }

    /// A bypassed node is about to be told that it lacks some rows. Its stand-ins get those.
    fn spare_for(&self, stand_in: usize) -> Option<(usize, Vec<Run>)> {
        let Attempt { file, stripe, .. } = self.attempt;
        let present = file.layout.all_positions() - stripe.absent();
        let slow = stripe.stood_in_for().iter().next()?;
        let missed = stripe.stand_ins(present, stripe.absent()).has(stand_in).then(|| self.to_settle().1)?;
        let (mend, mut runs) = (self.mend.lock(), Vec::new());
        for Missed { write: Settled { rows, .. }, .. } in missed {
            let copies = mend.copy_of(slow).iter().filter(|run| run.rows.overlaps(rows));
            runs.extend(copies.map(|run| run.slice(run.rows.intersect(rows))));
        }
        Some((slow, runs))
    }

    /// With its log, a position may have several versions of a row, and more than one reply can carry.
    async fn fetch(&self, position: usize, stand_in: Option<usize>) -> Result<(), Failure> {
        let mut wanted = self.mend.lock().wanted_from(position, stand_in);
        let call = if stand_in.is_some() { node_calls::fetch_spares } else { node_calls::fetch };
        while !wanted.is_empty() {
            let mut total_rows = 0;
            let fitting = wanted.iter().take_while(|(rows, _)| {
                total_rows += rows.len();
                total_rows <= MAX_REQUEST_ROWS
            });
            let rest = wanted.split_off(fitting.count().max(1));
            let fetch = call(self.attempt.file.object, std::mem::replace(&mut wanted, rest));
            let (versions, _) = self.attempt.versions(stand_in.unwrap_or(position), fetch).await?;
            self.mend.lock().fetched(position, versions);
        }
        Ok(())
    }
}

impl Performer for Mending<'_> {
    type Failure = Failure;

    async fn perform(&self, action: Action) -> Result<(), Failure> {
        let attempt = &self.attempt;
        match action {
            Action::Inspect(position) | Action::Describe(position) => {
                let list = if action == Action::Inspect(position) {
                    node_calls::inspect
                } else {
                    node_calls::describe
                };
                let (versions, _) = attempt.versions(position, list(attempt.access())).await?;
                self.mend.lock().inspected(position, versions);
            }
            Action::Compute(Computation::Choose) => self.mend.lock().choose(&attempt.stripe.nodes),
            Action::Fetch(position) => {
                self.fetch(position, None).await?;
                let stood_in_for = self.mend.lock().stood_in_for(position);
                for slow in stood_in_for.iter() {
                    self.fetch(slow, Some(position)).await?;
                }
            }
            Action::Compute(_) => self.mend.lock().rebuild(),
            Action::Write(position) => {
                let runs = if self.repairs { self.mend.lock().runs_to_write(position) } else { Vec::new() };
                let linkage =
                    Linkage { written: attempt.stripe.nodes_at(self.rewritten()), missed: Vec::new() };
                attempt.write(position, linkage, runs, self.spare_for(position)).await?;
            }
            Action::Start | Action::Commit | Action::Finish => {}
            Action::LeaveOut(_)
            | Action::Log(_)
            | Action::WriteBlind(_)
            | Action::Read(_)
            | Action::PreWrite(_)
            | Action::ReadAndPreWrite(_) => {
                unreachable!("not a step of the mend graph")
            }
        }
        Ok(())
    }

    async fn undo(&self, action: Action) {
        self.attempt.undo(action).await;
    }
}
