//! An array operation as a graph of steps.
//!
//! Steps before the commit step change nothing that cannot be undone, so a failure there rolls
//! back. Steps after it do not depend on each other, so a failure there rolls forward.

use std::fmt::Write;

use crate::{Layout, Positions};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Start,
    Read(usize),
    PreWrite(usize),
    ReadAndPreWrite(usize),
    /// Pre-writes, and lists the versions that the position keeps.
    Inspect(usize),
    /// Lists them, and promises nothing.
    Describe(usize),
    /// Reads the versions that [`Computation::Choose`] asked for.
    Fetch(usize),
    Compute(Computation),
    /// Has the cluster map keep readers from these positions until they have caught up.
    LeaveOut(Positions),
    Commit,
    /// Stores what was computed for the position, or withdraws the pre-write if that is nothing.
    Write(usize),
    /// Stores the new data blocks in the position's log. Its node may refuse, unless there was a pre-write.
    Log(usize),
    /// Stores what was computed without a pre-write. Its node may refuse.
    WriteBlind(usize),
    Finish,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Computation {
    /// Works out data that was not read from what was.
    Decode(Positions),
    /// Makes the new data blocks from the caller's bytes and, for parts of blocks, the old ones.
    Merge,
    /// The same for a log, which holds no holes.
    Record,
    /// Takes the data that is not written to be holes. The nodes then check that.
    AssumeHoles,
    /// Makes checks from all the data.
    Encode,
    /// Makes checks from the old checks and the change in the data.
    Update,
    /// Picks the version of each row that stands.
    Choose,
    /// Makes the blocks that differ from that version.
    Rebuild,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub action: Action,
    /// The steps that must pass first. They all come earlier in the graph.
    pub after: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Graph {
    pub name: &'static str,
    pub steps: Vec<Step>,
}

impl Graph {
    pub(crate) fn new(name: &'static str) -> Self {
        Self { name, steps: vec![Step { action: Action::Start, after: Vec::new() }] }
    }

    /// Adds steps that run side by side once `after` has passed, and returns what to wait for next.
    pub(crate) fn then(&mut self, after: &[usize], actions: impl IntoIterator<Item = Action>) -> Vec<usize> {
        let first = self.steps.len();
        self.steps.extend(actions.into_iter().map(|action| Step { action, after: after.to_vec() }));
        if first == self.steps.len() { after.to_vec() } else { (first..self.steps.len()).collect() }
    }

    /// Ends the graph with its commit step and its writes.
    pub(crate) fn commit(mut self, after: &[usize], writes: impl IntoIterator<Item = Action>) -> Self {
        let commit = self.then(after, [Action::Commit]);
        let writes = self.then(&commit, writes);
        self.then(&writes, [Action::Finish]);
        self
    }

    /// The positions that the graph reads without writing.
    pub fn read(&self) -> Positions {
        let position =
            |step: &Step| if let Action::Read(position) = step.action { Some(position) } else { None };
        self.steps.iter().filter_map(position).collect()
    }

    /// The positions that the graph writes.
    pub fn written(&self) -> Positions {
        let position = |step: &Step| {
            if let Action::Write(position) | Action::Log(position) | Action::WriteBlind(position) =
                step.action
            {
                Some(position)
            } else {
                None
            }
        };
        self.steps.iter().filter_map(position).collect()
    }

    pub fn logs(&self) -> bool {
        self.steps.iter().any(|step| matches!(step.action, Action::Log(_)))
    }

    pub fn is_blind(&self) -> bool {
        self.steps.iter().any(|step| matches!(step.action, Action::WriteBlind(_)))
    }

    /// The positions that the graph should write, and does not.
    pub fn left_out(&self) -> Positions {
        let missed =
            |step: &Step| if let Action::LeaveOut(missed) = step.action { Some(missed) } else { None };
        self.steps.iter().find_map(missed).unwrap_or_default()
    }

    pub fn to_dot(&self, layout: &Layout) -> String {
        let mut dot = format!("digraph \"{layout} {0}\" {{\n  label=\"{layout} {0}\";\n", self.name);
        for (index, step) in self.steps.iter().enumerate() {
            let (label, shape) = describe(step.action, layout);
            let edges =
                step.after.iter().map(|before| format!("  s{before} -> s{index};\n")).collect::<String>();
            write!(dot, "  s{index} [label=\"{label}\", shape={shape}];\n{edges}")
                .expect("a string takes any write");
        }
        dot + "}\n"
    }
}

fn describe(action: Action, layout: &Layout) -> (String, &'static str) {
    let name = |position: usize| match position.checked_sub(layout.data_units()) {
        None => format!("D{position}"),
        Some(check) if layout.data_units() == 1 => format!("copy {}", check + 1),
        Some(check) => char::from(b'P' + check as u8).to_string(),
    };
    let names = |positions: Positions| positions.iter().map(name).collect::<Vec<_>>().join(", ");
    let request = |verb: &str, position| (format!("{verb} {}", name(position)), "box");
    match action {
        Action::Start | Action::Finish => (format!("{action:?}"), "plaintext"),
        Action::Commit => ("Commit".into(), "doubleoctagon"),
        Action::Read(position) => request("Read", position),
        Action::PreWrite(position) => request("Pre-write", position),
        Action::ReadAndPreWrite(position) => request("Read and pre-write", position),
        Action::Inspect(position) => request("Inspect", position),
        Action::Describe(position) => request("Describe", position),
        Action::Log(position) => request("Log at", position),
        Action::Fetch(position) => request("Fetch", position),
        Action::Write(position) => request("Write", position),
        Action::WriteBlind(position) => request("Pre-write and write", position),
        Action::Compute(Computation::AssumeHoles) => ("Assume holes".into(), "ellipse"),
        Action::LeaveOut(missed) => (format!("Leave out {}", names(missed)), "box"),
        Action::Compute(Computation::Decode(lost)) => (format!("Decode {}", names(lost)), "ellipse"),
        Action::Compute(computation) => (format!("{computation:?}"), "ellipse"),
    }
}
