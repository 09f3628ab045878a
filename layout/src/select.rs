//! Which graph serves a request, given which positions can be used.

use bytes::Bytes;
use stripefs_wire::block::{MAX_LOGGED_ROWS, MAX_POSITIONS, Rows};

use crate::Computation::{AssumeHoles, Choose, Decode, Encode, Merge, Rebuild, Record, Update};
use crate::{Action, Edit, Graph, Layout, Positions, StripeWrite};

const START: &[usize] = &[0];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Availability {
    /// Neither read nor written.
    pub absent: Positions,
    /// Written but not read.
    pub unreadable: Positions,
    /// Those of the absent that are only slow.
    pub bypassed: Positions,
    /// Those of the bypassed whose blocks are computed all the same, for stand-ins to keep.
    pub stood_in_for: Positions,
    pub costs: [Cost; MAX_POSITIONS],
}

/// What it costs to read a position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    /// How many times longer than usual its node takes, if it is slow.
    pub slowness: Option<u16>,
    /// The blocks that the node has yet to serve, which decide between equals.
    pub backlog: u16,
}

impl Availability {
    /// A read takes as long as its slowest part.
    fn slowness(&self, positions: Positions) -> u32 {
        positions.iter().filter_map(|position| self.costs[position].slowness).max().map_or(1, u32::from)
    }
}

impl Layout {
    /// What to read to know all of `wanted`, and the part of it that must then be decoded.
    fn sources(&self, wanted: Positions, availability: Availability) -> Option<(Positions, Positions)> {
        let readable = self.all_positions() - availability.absent - availability.unreadable;
        let direct = (wanted - readable).is_empty().then_some((wanted, Positions::NONE));
        if direct.is_some() && availability.slowness(wanted) == 1 || readable.len() < self.data_units() {
            return direct;
        }
        let mut by_cost: Vec<usize> = readable.iter().collect();
        by_cost.sort_by_key(|position| {
            let Cost { slowness, backlog } = availability.costs[*position];
            (slowness, !wanted.has(*position), backlog)
        });
        let sources: Positions = by_cost.into_iter().take(self.data_units()).collect();
        // Going around loads more nodes, so it must be clearly quicker.
        let is_worth_it = 2 * availability.slowness(sources) <= availability.slowness(wanted);
        direct.filter(|_| !is_worth_it).or(Some((sources, wanted - sources)))
    }

    /// `None`, here and below, means that too many positions are out of use.
    pub fn select_read(&self, wanted: Positions, availability: Availability) -> Option<Graph> {
        let (sources, lost) = self.sources(wanted, availability)?;
        let mut graph = Graph::new(if lost.is_empty() { "read" } else { "degraded-read" });
        let reads = graph.then(START, sources.iter().map(Action::Read));
        let known = graph.then(&reads, decoding(lost));
        Some(graph.commit(&known, []))
    }

    /// Takes over from a degraded read whose `sources` have writes in their logs.
    pub fn select_logged_read(&self, sources: Positions) -> Graph {
        let mut graph = Graph::new("logged-read");
        let rebuilt = put_together(&mut graph, sources, Action::Describe);
        graph.commit(&rebuilt, [])
    }

    /// `None` unless the write is of a few blocks of one position, and all that it touches are in use.
    ///
    /// A writer that may simply write again needs no pre-writes. For any other, a refusal must come before the commit.
    pub fn select_logged_write(
        &self,
        write: &StripeWrite,
        availability: Availability,
        pre_writes: bool,
    ) -> Option<Graph> {
        let edited = write.positions_where(|edit| *edit != Edit::Keep);
        let loggable = write.positions_where(|edit| matches!(edit, Edit::Replace(_) | Edit::Patch { .. }));
        let (patched, touched) = (
            write.positions_where(|edit| matches!(edit, Edit::Patch { .. })),
            edited | self.check_positions(),
        );
        let is_small = edited.len() == 1 && loggable == edited && write.rows.len() <= MAX_LOGGED_ROWS;
        let is_in_use = (touched & (availability.absent | availability.unreadable)).is_empty();
        if !(self.has_parity() && is_small && is_in_use) || availability.absent.len() > self.check_units() {
            return None;
        }
        let mut graph = Graph::new("logged-write");
        let promised =
            graph.then(START, (touched - patched).iter().filter(|_| pre_writes).map(Action::PreWrite));
        let read = graph.then(START, patched.iter().map(Action::ReadAndPreWrite));
        let mut ready = graph.then(&read, [Action::Compute(Record)]);
        ready.extend(promised.into_iter().filter(|step| !START.contains(step)));
        Some(graph.commit(&ready, touched.iter().map(Action::Log)))
    }

    /// `None` unless nothing need be read: the write is of whole rows, or it begins rows that are `fresh`.
    ///
    /// It has no pre-writes, so it is only for a writer that may simply write again, with all positions in use.
    pub fn select_blind_write(&self, write: &StripeWrite, is_fresh: bool) -> Option<Graph> {
        let edited = write.positions_where(|edit| matches!(edit, Edit::Replace(_)));
        let kept = write.positions_where(|edit| *edit == Edit::Keep);
        if edited | kept != self.data_positions() || !(kept.is_empty() || is_fresh && edited.has(0)) {
            return None;
        }
        let mut graph = Graph::new("blind-write");
        let known = graph.then(START, (!kept.is_empty()).then_some(Action::Compute(AssumeHoles)));
        let merged = graph.then(&known, [Action::Compute(Merge)]);
        let ready = graph.then(&merged, (self.check_units() > 0).then_some(Action::Compute(Encode)));
        Some(graph.commit(&ready, (edited | self.check_positions()).iter().map(Action::WriteBlind)))
    }

    /// A copy needs no old blocks, so a mirror has nothing to put off.
    fn has_parity(&self) -> bool {
        self.data_units() > 1 && self.check_units() > 0
    }

    pub fn select_write(&self, write: &StripeWrite, availability: Availability) -> Option<Graph> {
        if availability.absent.len() > self.check_units() {
            return None;
        }
        let touched = write.positions_where(|edit| *edit != Edit::Keep) | self.check_positions();
        let needed =
            write.positions_where(|edit| matches!(edit, Edit::Keep | Edit::Patch { .. } | Edit::Swap(_)));
        let out_of_use = availability.absent | availability.unreadable;

        // A small write never leaves a node out: it cannot tell whether the row could spare one.
        let can_be_small = self.data_units() > 1 && (touched & out_of_use).is_empty();
        let reconstruct = self.sources(needed, availability);
        let cost = |read: Positions| (availability.slowness(read), read.len());
        let is_small = can_be_small && reconstruct.is_none_or(|(sources, _)| cost(touched) <= cost(sources));
        let (sources, lost) = if is_small { (touched, Positions::NONE) } else { reconstruct? };
        let mut graph = Graph::new(match () {
            () if self.check_units() == 0 => "write",
            () if !lost.is_empty() => "degraded-write",
            () if self.data_units() == 1 => "mirrored-write",
            () if is_small => "small-write",
            () if needed.is_empty() => "large-write",
            () => "reconstruct-write",
        });

        let (mut written, missed) = (touched - availability.absent, touched & availability.absent);
        if !(missed & availability.bypassed).is_empty() {
            // A slow node cannot return until one of these says what it missed. So there must be more of
            // them than can fail, and unchanged blocks are stored again to make up the number.
            let lacking = (self.check_units() + 1).saturating_sub(written.len());
            written |= (needed - touched - availability.absent).iter().take(lacking).collect();
        }
        let read = |position| match written.has(position) {
            true => Action::ReadAndPreWrite(position),
            false => Action::Read(position),
        };
        let promised = graph.then(START, (written - sources).iter().map(Action::PreWrite));
        let reads = graph.then(START, sources.iter().map(read));
        let known = graph.then(&reads, decoding(lost));
        let merged = graph.then(&known, [Action::Compute(Merge)]);
        let has_checks = !((written | availability.stood_in_for) & self.check_positions()).is_empty();
        let checking = has_checks.then_some(Action::Compute(if is_small { Update } else { Encode }));
        let mut ready = graph.then(&merged, checking);
        ready.extend(promised.into_iter().filter(|step| !START.contains(step)));
        // This comes last, because a node that is left out must wait for the others before it can return.
        let ready = graph.then(&ready, (!missed.is_empty()).then_some(Action::LeaveOut(missed)));
        Some(graph.commit(&ready, written.iter().map(Action::Write)))
    }

    /// The graph that finds a stripe's true state and brings every present position to it.
    pub fn select_mend(&self, absent: Positions) -> Option<Graph> {
        let present = self.all_positions() - absent;
        let mut graph = Graph::new("mend");
        let rebuilt = put_together(&mut graph, present, Action::Inspect);
        (present.len() >= self.data_units())
            .then(|| graph.commit(&rebuilt, present.iter().map(Action::Write)))
    }

    /// One of each kind of graph that this layout runs, chosen as for a real request.
    pub fn example_graphs(&self) -> Vec<Graph> {
        let without = |count| Availability { absent: (0..count).collect(), ..Availability::default() };
        let band = |edit: Edit, count: usize| {
            let mut edits = vec![Edit::Keep; self.data_units()];
            edits[..count].fill(edit);
            StripeWrite { rows: Rows::new(0, 1), edits }
        };
        let write = |edit, count, absent| self.select_write(&band(edit, count), without(absent));
        let (whole, part) = (Edit::Replace(Bytes::new()), Edit::Patch { offset: 0, bytes: Bytes::new() });
        let candidates = [
            self.select_read(self.data_positions(), without(0)),
            self.select_read(self.data_positions(), without(1)),
            self.has_parity().then(|| self.select_logged_read((1..=self.data_units()).collect())),
            write(whole.clone(), self.data_units(), 0),
            self.select_blind_write(&band(whole.clone(), 1), true),
            self.select_logged_write(&band(whole.clone(), 1), without(0), false),
            write(part.clone(), 1, 0),
            write(whole, (self.data_units() - 1).max(1), 0),
            write(part, 1, 1),
            self.select_mend(Positions::NONE),
        ];
        let mut graphs: Vec<Graph> = Vec::new();
        for graph in candidates.into_iter().flatten() {
            if graphs.iter().all(|other| other.name != graph.name) {
                graphs.push(graph);
            }
        }
        graphs
    }
}

/// Adds the steps that find the true blocks among all that `sources` keep.
fn put_together(graph: &mut Graph, sources: Positions, list: fn(usize) -> Action) -> Vec<usize> {
    let listed = graph.then(START, sources.iter().map(list));
    let chosen = graph.then(&listed, [Action::Compute(Choose)]);
    let fetched = graph.then(&chosen, sources.iter().map(Action::Fetch));
    graph.then(&fetched, [Action::Compute(Rebuild)])
}

fn decoding(lost: Positions) -> Option<Action> {
    (!lost.is_empty()).then_some(Action::Compute(Decode(lost)))
}
