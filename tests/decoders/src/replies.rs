//! What the graphs compute from the versions that nodes return.
//!
//! After the sealing byte, the input's parts are a layout and each position's reply. A position
//! whose reply does not decode is absent.

use stripefs_kv::decode;
use stripefs_layout::{Action, Availability, Edit, Graph, Layout, Mend, Positions, StripeWrite, Workspace};
use stripefs_wire::block::{self, Content, Run, Version};
use stripefs_wire::node::{Answer, NodeReply};
use stripefs_wire::{Message, NodeId, Timestamp};

use crate::input;
use crate::samples::{OBJECT, ROWS};

struct Stripe {
    layout: Layout,
    replies: Vec<Option<Vec<Version>>>,
}

impl Stripe {
    fn parse(input: &[u8]) -> Option<Self> {
        let (is_sealed, input) = input::sealing(input);
        let parts = input::parts(input);
        let layout = Layout::from_spec(decode(parts[0]).ok()?).ok()?;
        let reply = |position: usize| {
            let reply = NodeReply::from_frame(input::frame::<NodeReply>(parts.get(1 + position)?)).ok()?;
            let Ok(Answer::Versions { mut versions, .. }) = reply.result else { return None };
            for Version { run, .. } in versions.iter_mut().filter(|_| is_sealed) {
                if let Content::Blocks(blocks) = &mut run.content {
                    blocks.checksums =
                        block::checksums(OBJECT, position, run.rows.start, &blocks.bytes).collect();
                }
            }
            Some(versions)
        };
        Some(Self { layout, replies: (0..layout.positions()).map(reply).collect() })
    }

    fn absent(&self) -> Positions {
        (0..self.replies.len()).filter(|position| self.replies[*position].is_none()).collect()
    }

    fn runs(&self, position: usize) -> Vec<Run> {
        self.replies[position].iter().flatten().map(|version| version.run.clone()).collect()
    }

    fn run(&self, graph: Option<Graph>, edits: Vec<Edit>) -> Option<Workspace> {
        let mut workspace = Workspace::new(self.layout, OBJECT, ROWS, Timestamp::MAX, edits);
        for step in graph?.steps {
            match step.action {
                Action::Read(position) | Action::ReadAndPreWrite(position) => {
                    workspace.accept(position, self.runs(position)).ok()?
                }
                Action::Compute(computation) => workspace.compute(computation).ok()?,
                Action::Write(position) => assert_writable(&workspace.runs_to_write(position)),
                _ => {}
            }
        }
        Some(workspace)
    }
}

fn assert_writable(runs: &[Run]) {
    assert!(runs.iter().all(|run| run.is_whole() && ROWS.contains(run.rows)), "a run is malformed");
    assert!(runs.is_sorted_by(|one, next| one.rows.end <= next.rows.start), "runs overlap");
}

pub fn read(input: &[u8]) -> bool {
    let Some(stripe) = Stripe::parse(input) else { return false };
    let layout = stripe.layout;
    let availability = Availability { absent: stripe.absent(), ..Availability::default() };

    let mut edits = vec![Edit::Keep; layout.data_units()];
    edits[0] = Edit::Replace(input::bulk(ROWS.bytes()));
    let write = StripeWrite { rows: ROWS, edits };
    let is_written = stripe.run(layout.select_write(&write, availability), write.edits).is_some();

    let graph = layout.select_read(layout.data_positions(), availability);
    let Some(workspace) = stripe.run(graph, Vec::new()) else { return false };
    for position in layout.data_positions().iter() {
        assert_eq!(workspace.bytes(position).map(|bytes| bytes.len()).sum::<usize>(), ROWS.bytes());
    }
    is_written
}

/// Each reply answers both the inspection and the fetch.
pub fn mend(input: &[u8]) -> bool {
    let Some(stripe) = Stripe::parse(input) else { return false };
    let present = stripe.layout.all_positions() - stripe.absent();
    let mut mend = Mend::new(stripe.layout, OBJECT, ROWS, true);
    for position in present.iter() {
        mend.inspected(position, stripe.replies[position].clone().unwrap_or_default());
    }
    mend.choose(&(0..stripe.replies.len() as u32).map(NodeId).collect::<Vec<_>>());
    for position in present.iter() {
        assert!(mend.wanted(position).iter().all(|(rows, _)| ROWS.contains(*rows)));
        mend.fetched(position, stripe.replies[position].clone().unwrap_or_default());
    }
    mend.rebuild();
    present.iter().for_each(|position| assert_writable(&mend.runs_to_write(position)));
    mend.findings().lost.is_empty()
}
