mod parity;

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use stripefs_wire::block::{BLOCK_BYTES, Content, Linkage, Rows, Run, Version};
use stripefs_wire::{NodeId, ObjectId, SessionId, Timestamp};

use crate::*;

const OBJECT: ObjectId = ObjectId(7);
const LAYOUTS: [&str; 10] =
    ["raid0", "raid1", "raid4", "raid5", "raid6", "raid5:2+1", "rs:3+3", "rs:1+2", "chained", "interleaved"];

fn layout(text: &str) -> Layout {
    Layout::parse(text, 6, 2 * BLOCK_BYTES as u64).unwrap()
}

fn subsets(layout: &Layout, most: usize) -> impl Iterator<Item = Positions> {
    let set = |bits: u32| (0..32).filter(|position| bits >> position & 1 == 1).collect::<Positions>();
    (0..1 << layout.positions()).map(set).filter(move |set| set.len() <= most)
}

/// Every version of each block, by position and row, oldest first.
#[derive(Clone)]
struct Array {
    layout: Layout,
    blocks: BTreeMap<(usize, u64), Vec<Version>>,
    now: u64,
}

impl Array {
    fn new(layout: Layout) -> Self {
        Self { layout, blocks: BTreeMap::new(), now: 0 }
    }

    fn versions(&self, position: usize, row: u64) -> Vec<Version> {
        let run = Run { rows: Rows::new(row, row + 1), content: Content::Hole };
        let hole = Version {
            run,
            written: Timestamp::ZERO,
            linkage: None,
            outdated_by: None,
            logged: None,
            stands_in_for: None,
        };
        let written = self.blocks.get(&(position, row)).cloned().unwrap_or_default();
        // Only a settled version is marked, and that has replaced the hole.
        let has_hole = written.iter().all(|version| version.outdated_by.is_none());
        has_hole.then_some(hole).into_iter().chain(written).collect()
    }

    fn tick(&mut self) -> Timestamp {
        self.now += 1;
        Timestamp { nanos: self.now, client: SessionId(1) }
    }

    fn store(&mut self, position: usize, runs: Vec<Run>, written: Timestamp) {
        for run in runs {
            for row in run.rows.start..run.rows.end {
                let version = Version {
                    outdated_by: None,
                    logged: None,
                    stands_in_for: None,
                    run: run.slice(Rows::new(row, row + 1)),
                    written,
                    linkage: Some(Linkage::default()),
                };
                self.blocks.entry((position, row)).or_default().push(version);
            }
        }
    }

    /// Runs a graph, of whose writes only those to `reached` arrive.
    fn run(
        &mut self,
        graph: &Graph,
        rows: Rows,
        edits: Vec<Edit>,
        reached: Positions,
    ) -> Result<Workspace, Flaw> {
        let timestamp = self.tick();
        let mut workspace = Workspace::new(self.layout, OBJECT, rows, timestamp, edits);
        for step in &graph.steps {
            match step.action {
                Action::Read(position) | Action::ReadAndPreWrite(position) => {
                    let newest =
                        (rows.start..rows.end).map(|row| self.versions(position, row).pop().unwrap().run);
                    workspace.accept(position, newest.collect())?;
                }
                Action::Compute(computation) => workspace.compute(computation)?,
                Action::Write(position) if reached.has(position) => {
                    self.store(position, workspace.runs_to_write(position), timestamp);
                }
                _ => {}
            }
        }
        Ok(workspace)
    }

    fn write(
        &mut self,
        offset: u64,
        length: u64,
        bytes: Option<Bytes>,
        absent: Positions,
        reached: Positions,
    ) {
        let layout = self.layout;
        for write in layout.map_write(offset..offset + length, bytes) {
            let graph = layout.select_write(&write, Availability { absent, ..Default::default() }).unwrap();
            self.run(&graph, write.rows, write.edits, reached).unwrap();
        }
    }

    fn read(&mut self, length: u64, absent: Positions) -> Result<Vec<u8>, Flaw> {
        let (layout, mut all) = (self.layout, Vec::new());
        for read in layout.map_read(0..length) {
            let graph =
                layout.select_read(read.wanted, Availability { absent, ..Default::default() }).unwrap();
            let workspace = self.run(&graph, read.rows, vec![], Positions::NONE)?;
            all.extend(read.wanted.iter().flat_map(|position| workspace.bytes(position)).flatten());
        }
        Ok(all)
    }

    fn mend(&mut self, rows: Rows, absent: Positions) -> Findings {
        let (present, timestamp) = (self.layout.all_positions() - absent, self.tick());
        let mut mend = Mend::new(self.layout, OBJECT, rows, true);
        for position in present.iter() {
            mend.inspected(
                position,
                (rows.start..rows.end).flat_map(|row| self.versions(position, row)).collect(),
            );
        }
        mend.choose(&Vec::from_iter((0..self.layout.positions() as u32).map(NodeId)));
        for position in present.iter() {
            let fetch = |(rows, written): (Rows, Timestamp)| {
                self.versions(position, rows.start)
                    .into_iter()
                    .find(|version| version.written == written)
                    .unwrap()
            };
            mend.fetched(position, mend.wanted(position).into_iter().map(fetch).collect());
        }
        mend.rebuild();
        present.iter().for_each(|position| self.store(position, mend.runs_to_write(position), timestamp));
        mend.findings().clone()
    }
}

fn random_bytes(random: &mut fastrand::Rng, length: u64) -> Bytes {
    (0..length).map(|_| random.u8(..)).collect()
}

#[test]
fn random_writes_read_back_without_any_tolerated_set_of_positions() {
    let mut random = fastrand::Rng::with_seed(1);
    for layout in LAYOUTS.map(layout) {
        for absent in subsets(&layout, layout.check_units()) {
            let size = 3 * layout.stripe_bytes();
            let (mut array, mut model) = (Array::new(layout), vec![0; size as usize]);
            for _ in 0..20 {
                let grain = if random.bool() { BLOCK_BYTES as u64 } else { 1 };
                let offset = random.u64(..size / grain) * grain;
                let length = random.u64(1..=(size - offset) / grain) * grain;
                let bytes = (random.u8(..4) > 0).then(|| random_bytes(&mut random, length));
                let written = bytes.clone().unwrap_or_else(|| vec![0; length as usize].into());
                model[offset as usize..][..length as usize].copy_from_slice(&written);
                array.write(offset, length, bytes, absent, layout.all_positions());
            }
            for more in subsets(&layout, layout.check_units()).filter(|more| (absent - *more).is_empty()) {
                assert!(
                    array.read(size, more).unwrap() == model,
                    "{layout} without {absent:?}, then {more:?}"
                );
            }
        }
    }
}

#[test]
fn a_torn_write_is_mended_to_its_old_or_new_bytes_whichever_positions_are_then_lost() {
    let mut random = fastrand::Rng::with_seed(2);
    for layout in LAYOUTS.map(layout) {
        let (size, all) = (layout.stripe_bytes(), layout.all_positions());
        let old = random_bytes(&mut random, size);
        let mut before = Array::new(layout);
        before.write(0, size, Some(old.clone()), Positions::NONE, all);
        for length in (1..=layout.data_units() as u64).map(|units| units * layout.unit_bytes()) {
            let written = random_bytes(&mut random, length);
            let new = [&written[..], &old[length as usize..]].concat();
            for reached in subsets(&layout, layout.positions()) {
                for absent in subsets(&layout, layout.check_units()) {
                    let mut array = before.clone();
                    array.write(0, length, Some(written.clone()), Positions::NONE, reached);
                    assert_eq!(array.mend(layout.rows_of(0), absent).lost, []);
                    let found = array.read(size, absent).unwrap();
                    let is_complete = (all - absent - reached).is_empty();
                    let blocks =
                        |bytes: &[u8]| bytes.chunks(BLOCK_BYTES).map(<[u8]>::to_vec).collect::<Vec<_>>();
                    for ((found, new), old) in blocks(&found).into_iter().zip(blocks(&new)).zip(blocks(&old))
                    {
                        assert!(
                            found == new || found == old && !is_complete,
                            "{layout} {reached:?} {absent:?}"
                        );
                    }
                    assert_eq!(array.mend(layout.rows_of(0), absent), Findings::default());
                }
            }
        }
    }
}

#[test]
fn a_repair_of_one_block_does_not_undo_a_write_that_another_missed() {
    let (layout, row) = (layout("rs:2+2"), Rows::new(0, 1));
    let (mut array, all) = (Array::new(layout), layout.all_positions());
    array.write(
        0,
        layout.stripe_bytes(),
        Some(vec![1; layout.stripe_bytes() as usize].into()),
        Positions::NONE,
        all,
    );
    array.write(0, 4096, Some(vec![2; 4096].into()), Positions::one(0), all);
    let (missed, repair) = (Timestamp { nanos: array.now, client: SessionId(1) }, array.tick());
    array.store(0, vec![Run { rows: row, content: Content::Missing }], missed);
    array.store(1, vec![array.versions(1, 0).pop().unwrap().run], repair);
    assert_eq!(array.mend(row, Positions::NONE).outdated_blocks, 1);
    assert!(array.read(4096, Positions::NONE).unwrap() == [2; 4096]);
}

#[test]
fn marks_on_more_positions_than_a_row_can_spare_lose_nothing_once_all_are_present() {
    let (layout, row) = (layout("raid6"), Rows::new(0, 1));
    let bytes = random_bytes(&mut fastrand::Rng::with_seed(4), layout.stripe_bytes());
    for marked in subsets(&layout, layout.positions()).filter(|marked| marked.len() > 2) {
        let mut array = Array::new(layout);
        array.write(0, layout.stripe_bytes(), Some(bytes.clone()), Positions::NONE, layout.all_positions());
        array.blocks.values_mut().flatten().for_each(|settled| settled.linkage = None);
        for position in marked.iter() {
            let mark = array.tick();
            array.blocks.get_mut(&(position, 0)).unwrap()[0].outdated_by = Some(mark);
        }
        assert_eq!(array.clone().mend(row, marked.iter().take(1).collect()).lost, [row]);
        assert_eq!(array.mend(row, Positions::NONE).lost, []);
        assert!(array.read(layout.stripe_bytes(), Positions::NONE).unwrap() == bytes);
    }
}

#[test]
fn a_write_that_left_two_nodes_out_is_not_rolled_back_while_a_third_is_away() {
    let (layout, row) = (layout("raid6"), Rows::new(0, 1));
    let (mut array, all) = (Array::new(layout), layout.all_positions());
    array.write(
        0,
        layout.stripe_bytes(),
        Some(vec![1; layout.stripe_bytes() as usize].into()),
        Positions::NONE,
        all,
    );
    array.blocks.values_mut().flatten().for_each(|settled| settled.linkage = None);
    let mark = array.tick();
    array.blocks.get_mut(&(1, 0)).unwrap()[0].outdated_by = Some(mark);
    array.write(0, 4096, Some(vec![2; 4096].into()), Positions::from_iter([1, 4]), all);
    let write = Timestamp { nanos: array.now, client: SessionId(1) };
    array.store(4, vec![Run { rows: row, content: Content::Missing }], write);
    for version in array.blocks.values_mut().flatten().filter(|version| version.written == write) {
        version.linkage = Some(Linkage { written: vec![NodeId(0), NodeId(5)], missed: vec![NodeId(4)] });
    }

    assert_eq!(array.clone().mend(row, Positions::one(0)).lost, [row]);
    assert_eq!(array.mend(row, Positions::NONE).lost, []);
    assert!(array.read(4096, Positions::NONE).unwrap() == [2; 4096]);
}

#[test]
fn a_repair_that_lands_after_a_later_mark_does_not_pass_for_the_newest_state() {
    let (layout, row) = (layout("raid1"), Rows::new(0, 1));
    let mut array = Array::new(layout);
    array.write(0, 4096, Some(vec![1; 4096].into()), Positions::NONE, layout.all_positions());
    let (old, repair, mark) = (array.versions(0, 0).pop().unwrap(), array.tick(), array.tick());
    array.blocks.insert((0, 0), vec![Version { linkage: None, outdated_by: Some(mark), ..old.clone() }]);
    array.store(0, vec![old.run], repair);
    assert_eq!(array.mend(row, Positions::one(1)).lost, [row]);
}

#[test]
fn a_decode_refuses_blocks_of_different_versions() {
    let layout = layout("raid5");
    let mut array = Array::new(layout);
    array.write(0, 4096, Some(vec![1; 4096].into()), Positions::NONE, Positions::one(0));
    assert_eq!(array.read(layout.stripe_bytes(), Positions::one(1)), Err(Flaw::Torn));
}

#[test]
fn rot_is_found_and_mended_row_by_row() {
    let layout = layout("raid5");
    let bytes = random_bytes(&mut fastrand::Rng::with_seed(3), layout.stripe_bytes());
    let mut array = Array::new(layout);
    array.write(0, layout.stripe_bytes(), Some(bytes.clone()), Positions::NONE, layout.all_positions());
    for block in [(0, 0), (1, 1), (2, 1)] {
        let Content::Blocks(blocks) = &mut array.blocks.get_mut(&block).unwrap()[0].run.content else {
            panic!()
        };
        blocks.bytes = vec![0; BLOCK_BYTES].into();
    }
    assert_eq!(array.read(4096, Positions::NONE), Err(Flaw::Rotten(0)));
    let expected = Findings {
        outdated_blocks: 0,
        damaged_blocks: 1,
        depth: 2,
        suspects: (0..3).collect(),
        lost: vec![Rows::new(1, 2)],
    };
    assert_eq!(array.mend(layout.rows_of(0), Positions::NONE), expected);
    assert!(array.read(4096, Positions::NONE).unwrap() == bytes[..4096]);
}

#[test]
fn stripes_use_distinct_slots_and_load_them_evenly() {
    for layout in LAYOUTS.map(layout) {
        let mut load = vec![0; layout.width()];
        for stripe in 0..(layout.width() * (layout.width() - 1)) as u64 {
            let slots: BTreeSet<_> =
                (0..layout.positions()).map(|position| layout.slot(stripe, position)).collect();
            assert_eq!(slots.len(), layout.positions(), "{layout}");
            slots.into_iter().for_each(|slot| load[slot] += 1);
        }
        assert!(load.iter().all(|units| *units == load[0]), "{layout}: {load:?}");
    }
}

/// Stored data depends on these values.
#[test]
fn the_slots_never_change() {
    let slots = |text| {
        (0..layout(text).positions()).map(|position| layout(text).slot(7, position)).collect::<Vec<_>>()
    };
    assert_eq!(slots("raid6"), [4, 5, 0, 1, 2, 3]);
    assert_eq!(slots("raid4"), [0, 1, 2, 3, 4, 5]);
    assert_eq!([slots("raid1"), slots("chained"), slots("interleaved")], [[2, 3], [1, 2], [1, 3]]);
}

#[test]
fn selection_follows_the_size_of_the_write() {
    let layout = layout("raid6");
    let name = |units: u64| {
        let write = layout.map_write(0..units * layout.unit_bytes(), None).next().unwrap();
        layout.select_write(&write, Availability::default()).unwrap().name
    };
    assert_eq!(
        [1, 2, 3, 4].map(name),
        ["small-write", "reconstruct-write", "reconstruct-write", "large-write"]
    );
}

#[test]
fn selection_goes_around_a_slow_position_by_the_cheapest_way() {
    let with_slow = |slow: &[usize]| {
        let mut availability = Availability::default();
        slow.iter().for_each(|position| availability.costs[*position].slowness = Some(10));
        availability.costs[4].backlog = 64;
        availability
    };
    let read = |text, slow: &[usize]| -> Vec<usize> {
        layout(text).select_read(Positions::one(0), with_slow(slow)).unwrap().read().iter().collect()
    };
    assert_eq!(read("raid6", &[1]), [0]);
    assert_eq!(read("raid6", &[0]), [1, 2, 3, 5]);
    assert_eq!(read("raid6", &[0, 1, 2]), [0]);
    assert_eq!([read("raid1", &[0]), read("raid0", &[0])], [[1], [0]]);

    let write = |units: u64, slow: usize| {
        let band = layout("raid6").map_write(0..units * layout("raid6").unit_bytes(), None).next().unwrap();
        layout("raid6").select_write(&band, with_slow(&[slow])).unwrap().name
    };
    assert_eq!(
        [write(1, 0), write(1, 4), write(2, 3)],
        ["reconstruct-write", "reconstruct-write", "small-write"]
    );
}

#[test]
fn names_are_read_in_any_case_and_bad_ones_say_why() {
    assert_eq!(Layout::parse(" RAID6\r\n", 20, 4096).unwrap().to_string(), "raid6:8+2");
    let error = |text, nodes| Layout::parse(text, nodes, 4096).unwrap_err().to_string();
    assert_eq!(error("raid6", 3), "layout raid6 needs at least 4 nodes, not 3");
    assert!(error("raid5:3+2", 6).ends_with("and M 1"));
    assert!(error("rs", 6).contains("write rs:K+M"));
    assert!(error("raid7", 6).starts_with("unknown layout"));
}
