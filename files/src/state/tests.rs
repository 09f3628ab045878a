use stripefs_driver::{Error as DriverError, File};
use stripefs_layout::Layout;
use stripefs_wire::meta::{Attributes, Kind, NewInode, Time};
use stripefs_wire::{GroupId, ObjectId, SessionId};

use super::*;

const SESSION: SessionId = SessionId(1);

/// A machine, and nodes that do as it says.
struct Bench {
    access: Access,
    flying: Vec<Flight>,
    stored: Vec<u8>,
    reports: Vec<DriverError>,
}

impl Bench {
    fn new(phase: Phase) -> Self {
        let new = NewInode::plain(Kind::File, 0o644, (0, 0));
        let attributes = Attributes::new(ObjectId(2), &new, None, Time::default());
        let file = File {
            object: attributes.inode,
            layout: Layout::parse("raid0", 1, 4096).unwrap(),
            group: GroupId(0),
            session: Some(SESSION),
            annotation: None,
            syncs_writes: false,
            note: Default::default(),
            hides_note: false,
            padding: 0,
            is_fresh: false,
        };
        let mut bench = Self {
            access: Access::Reading,
            flying: Vec::new(),
            stored: vec![0; 1 << 16],
            reports: Vec::new(),
        };
        bench.apply(Event::Granted(phase, Box::new(Writer::of_new_file(file, &attributes, false))));
        bench
    }

    fn apply(&mut self, event: Event) {
        for action in self.access.apply(event) {
            match action {
                Action::Send(_, flight) => self.flying.push(flight),
                Action::Report(error) => self.reports.push(error),
                Action::ForgetContents => {}
            }
        }
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) {
        self.apply(Event::Writer(WriterEvent::Write { offset, bytes, time: Time::default() }));
    }

    fn land(&mut self, index: usize, result: Result<i64, DriverError>) {
        let Flight { number, offset, bytes, .. } = self.flying.remove(index);
        if result.is_ok() {
            self.stored[offset as usize..][..bytes.len()].copy_from_slice(&bytes);
        }
        self.apply(Event::Writer(WriterEvent::Landed(number, result)));
    }

    fn sync(&mut self) {
        self.apply(Event::Writer(WriterEvent::SyncBegan));
        self.apply(Event::Writer(WriterEvent::SyncEnded(Ok(()))));
    }
}

#[test]
fn a_durable_size_covers_only_what_was_appended_however_flights_land_or_fail() {
    let (mut random, mut failures) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..500 {
        let (mut bench, mut appended) = (Bench::new(Phase::Writing), Vec::new());
        for fill in 1..40 {
            match random.u8(..8) {
                0..3 => {
                    let end = bench.access.writer().unwrap().now.size;
                    appended.truncate(end as usize);
                    appended.resize(end as usize + random.usize(1..1500), fill);
                    bench.write(end, &appended[end as usize..]);
                }
                3 | 4 => bench.apply(Event::Writer(WriterEvent::Seal)),
                5 | 6 if !bench.flying.is_empty() => {
                    let result = if random.u8(..5) == 0 { Err(DriverError::NoSpace) } else { Ok(1) };
                    bench.land(random.usize(..bench.flying.len()), result);
                }
                _ => bench.sync(),
            }
            let durable = bench.access.writer().unwrap().durable.size as usize;
            assert!(bench.stored[..durable] == appended[..durable]);
        }
        failures += bench.reports.len();
    }
    assert!(failures > 100);
}

#[test]
fn a_recalled_writer_leaves_only_once_all_is_durable() {
    let mut bench = Bench::new(Phase::Unplaced);
    bench.write(0, b"abc");
    bench.apply(Event::Writer(WriterEvent::Seal));
    assert!(bench.flying.is_empty());
    bench.apply(Event::Placed(GroupId(3)));
    bench.apply(Event::Recalled);
    bench.land(0, Ok(1));
    bench.apply(Event::Drained { then_shares: true });
    assert_eq!(bench.access.phase(), Some(Phase::Draining));
    assert!(bench.access.open_writer(SESSION).is_none());
    bench.sync();
    bench.apply(Event::Drained { then_shares: true });
    let (progress, _) = bench.access.account(false).unwrap();
    assert_eq!((progress.durable_size, progress.last, progress.then_shares), (3, true, true));
}

#[test]
fn a_writer_that_loses_its_right_reports_that_once_and_sends_nothing_more() {
    let mut bench = Bench::new(Phase::Writing);
    bench.write(0, b"sent");
    bench.apply(Event::Writer(WriterEvent::Seal));
    bench.write(4, b"unsent");
    bench.apply(Event::RightLost);
    bench.apply(Event::RightLost);
    assert_eq!(bench.access.phase(), Some(Phase::Fenced));
    bench.land(0, Ok(1));
    assert!(bench.access.is_reading() && bench.flying.is_empty());
    assert_eq!(bench.reports, [DriverError::Fenced]);
}
