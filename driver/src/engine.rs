//! Runs any graph, with roll-away recovery. It knows nothing of layouts or of what steps do.

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use stripefs_layout::{Action, Graph};
use stripefs_wire::safeguard::Safeguard;

pub(crate) trait Performer: Sync {
    type Failure: Send;
    fn perform(&self, action: Action) -> impl Future<Output = Result<(), Self::Failure>> + Send;
    /// Takes back a step from before the commit, which may have passed or failed.
    fn undo(&self, action: Action) -> impl Future<Output = ()> + Send;
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Outcome<Failure> {
    Passed,
    /// A step failed before the commit. Nothing has changed.
    RolledBack(Vec<(Action, Failure)>),
    /// These steps failed after the commit. All the others were done.
    RolledForward(Vec<(Action, Failure)>),
}

pub(crate) fn causes<Failure>(failures: Vec<(Action, Failure)>) -> Vec<Failure> {
    failures.into_iter().map(|(_, failure)| failure).collect()
}

impl<Failure> Outcome<Failure> {
    /// For a graph that can simply be run again, whichever way it rolled.
    pub fn into_result(self) -> Result<(), Vec<Failure>> {
        match self {
            Self::Passed => Ok(()),
            Self::RolledBack(failures) | Self::RolledForward(failures) => Err(causes(failures)),
        }
    }
}

pub(crate) async fn run<P: Performer>(graph: &Graph, performer: &P) -> Outcome<P::Failure> {
    let is_awaited = |step: usize| {
        Safeguard::CommitBarrier.is_on() || !matches!(graph.steps[step].action, Action::PreWrite(_))
    };
    let mut awaited: Vec<usize> = graph
        .steps
        .iter()
        .map(|step| step.after.iter().filter(|before| is_awaited(**before)).count())
        .collect();
    let fire = |index: usize| async move { (index, performer.perform(graph.steps[index].action).await) };
    let mut running: FuturesUnordered<_> = [fire(0)].into_iter().collect();
    let (mut fired, mut failures) = (Vec::new(), Vec::new());
    let (mut is_committed, mut must_roll_back) = (false, false);

    while let Some((index, result)) = running.next().await {
        let action = graph.steps[index].action;
        fired.push(action);
        is_committed |= action == Action::Commit;
        if let Err(failure) = result {
            must_roll_back |= !is_committed;
            failures.push((action, failure));
        }
        if must_roll_back || !is_awaited(index) {
            continue;
        }
        for (next, _) in graph.steps.iter().enumerate().filter(|(_, step)| step.after.contains(&index)) {
            awaited[next] -= 1;
            if awaited[next] == 0 {
                running.push(fire(next));
            }
        }
    }
    if must_roll_back {
        join_all(fired.into_iter().rev().map(|action| performer.undo(action))).await;
        Outcome::RolledBack(failures)
    } else if failures.is_empty() {
        Outcome::Passed
    } else {
        Outcome::RolledForward(failures)
    }
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;
    use stripefs_layout::Layout;

    use super::*;

    struct FailsAt {
        action: Action,
        done: Mutex<Vec<Action>>,
        undone: Mutex<Vec<Action>>,
    }

    impl Performer for FailsAt {
        type Failure = ();

        async fn perform(&self, action: Action) -> Result<(), ()> {
            self.done.lock().push(action);
            if action == self.action { Err(()) } else { Ok(()) }
        }

        async fn undo(&self, action: Action) {
            self.undone.lock().push(action);
        }
    }

    #[tokio::test]
    async fn a_failure_rolls_away_from_the_commit() {
        for graph in Layout::parse("raid6", 6, 4096).unwrap().example_graphs() {
            let commit = graph.steps.iter().position(|step| step.action == Action::Commit).unwrap();
            for (index, step) in graph.steps.iter().enumerate().filter(|(index, _)| *index != commit) {
                let performer =
                    FailsAt { action: step.action, done: Mutex::default(), undone: Mutex::default() };
                let outcome = run(&graph, &performer).await;
                let (done, undone) = (performer.done.into_inner(), performer.undone.into_inner());
                if index < commit {
                    assert_eq!(outcome, Outcome::RolledBack(vec![(step.action, ())]));
                    assert!(!done.contains(&Action::Commit));
                    assert_eq!(undone, done.into_iter().rev().collect::<Vec<_>>());
                } else {
                    assert_eq!(outcome, Outcome::RolledForward(vec![(step.action, ())]));
                    assert_eq!((done.len(), undone.len()), (graph.steps.len(), 0));
                }
            }
        }
    }
}
