//! One run of the mend graph: what each kind of step does, and what is then left to settle.

use parking_lot::Mutex;
use stripefs_layout::{Action, Computation, Graph, Mend, Positions};
use stripefs_wire::block::{Linkage, Rows};
use stripefs_wire::node::{Missed, Settled};
use stripefs_wire::node_calls;

use crate::attempt::Attempt;
use crate::engine::{self, Outcome, Performer};
use crate::failure::Failure;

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
        let unsettled = || {
            mend.versions()
                .filter_map(|version| Some((version.run.rows.intersect(rows), version.linkage.as_ref()?)))
        };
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
        let missed_by = |node| {
            let naming_it = unsettled().filter(|(_, linkage)| linkage.nodes().any(|named| named == node));
            notices(naming_it.map(|(rows, _)| rows).collect()).map(move |write| Missed { node, write })
        };
        (
            notices(vec![rows]).collect(),
            stripe.nodes_at(stripe.absent()).into_iter().flat_map(missed_by).collect(),
        )
    }
}

impl Performer for Mending<'_> {
    type Failure = Failure;

    async fn perform(&self, action: Action) -> Result<(), Failure> {
        let attempt = &self.attempt;
        match action {
            Action::Inspect(position) => {
                let (versions, _) = attempt.versions(position, node_calls::inspect(attempt.access())).await?;
                self.mend.lock().inspected(position, versions);
            }
            Action::Compute(Computation::Choose) => self.mend.lock().choose(&attempt.stripe.nodes),
            Action::Fetch(position) => {
                let versions = self.mend.lock().wanted(position);
                if !versions.is_empty() {
                    let (versions, _) =
                        attempt.versions(position, node_calls::fetch(attempt.file.object, versions)).await?;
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
