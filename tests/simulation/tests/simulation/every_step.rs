//! Each graph of each layout, with each tolerated set of nodes failing at each step.

use std::collections::BTreeSet;
use std::ops::Range;

use stripefs_driver::{DEFAULT_PATIENCE, Driver, File, Scope};
use stripefs_layout::{Availability, Findings, Graph, Layout};
use stripefs_simulation::{Host, Tripwire, World, simulate};
use stripefs_wire::label::SizeNote;
use stripefs_wire::map::Policy;
use stripefs_wire::node::LockSession;

const BLOCK: u64 = 4096;

/// A request on the first stripe, made while its first position is down or not.
#[derive(Clone, Debug, Default)]
struct Case {
    graph: &'static str,
    bytes: Range<u64>,
    is_degraded: bool,
    /// The first two blocks have just had logged writes. A mend then folds them.
    meets_log: bool,
    /// Its writer makes no pre-writes.
    is_exclusive: bool,
}

/// The requests that between them select every graph of `layout`.
fn cases(layout: Layout) -> Vec<Case> {
    let (whole, mut cases) = (layout.stripe_bytes(), vec![Case { graph: "mend", ..Case::default() }]);
    let band = |bytes: &Range<u64>| {
        layout
            .map_write(bytes.clone(), Some(vec![0; (bytes.end - bytes.start) as usize].into()))
            .next()
            .unwrap()
    };
    for is_degraded in [false, true] {
        let availability =
            Availability { absent: (0..usize::from(is_degraded)).collect(), ..Default::default() };
        let read =
            layout.select_read(layout.data_positions(), availability).map(|graph| (graph.name, 0..whole));
        let writes = [0..whole, 100..200, 0..(whole - BLOCK).max(BLOCK)]
            .map(|bytes| layout.select_write(&band(&bytes), availability).map(|graph| (graph.name, bytes)));
        let case = |(graph, bytes)| Case { graph, bytes, is_degraded, ..Case::default() };
        cases.extend(writes.into_iter().chain([read]).flatten().map(case));
    }
    if let Some(Graph { name: graph, .. }) =
        layout.select_logged_write(&band(&(0..BLOCK)), Availability::default(), true)
    {
        let over_log = |case: Case| Case {
            graph: if case.graph == "degraded-read" { "logged-read" } else { case.graph },
            meets_log: true,
            ..case
        };
        cases.extend(cases.clone().into_iter().map(over_log));
        for (bytes, is_exclusive) in [(0..BLOCK, true), (0..BLOCK, false), (100..200, true)] {
            cases.push(Case { graph, bytes, is_degraded: false, meets_log: is_exclusive, is_exclusive });
        }
    }
    cases.push(Case { graph: "blind-write", bytes: 0..whole, is_exclusive: true, ..Case::default() });
    let names = |graphs: Vec<&'static str>| graphs.into_iter().collect::<BTreeSet<_>>();
    let all = layout.example_graphs().iter().map(|graph| graph.name).collect();
    assert_eq!(names(cases.iter().map(|case| case.graph).collect()), names(all));
    cases
}

async fn write(
    driver: &Driver,
    file: &File,
    model: &mut [u8],
    bytes: Range<u64>,
    random: &mut fastrand::Rng,
) {
    let written = &mut model[bytes.start as usize..bytes.end as usize];
    random.fill(written);
    driver.write(file, bytes.start, written.to_vec().into()).await.unwrap();
    assert_eq!(driver.sync(&[file.object], DEFAULT_PATIENCE).await, [].into());
}

/// Returns how many runs had nodes fail.
async fn exhaust(layout: Layout, nodes: usize) -> usize {
    // A disk may seem slow by chance, and a write that left it out would tolerate one failure fewer.
    let policy = Policy { min_spare: layout.check_units() as u8, ..Policy::default() };
    let (world, mut random, mut runs) =
        (World::new(0, layout, nodes, policy).await, fastrand::Rng::with_seed(0), 0);
    let driver = world.client(Host::Client(0)).await;
    let (file, mut model) =
        (world.create_file(&driver, "file").await, vec![0; layout.stripe_bytes() as usize]);
    write(&driver, &file, &mut model, 0..layout.stripe_bytes(), &mut random).await;

    // Only writes within a file's size are logged.
    let sized = File { note: SizeNote { size: layout.stripe_bytes(), ..file.note }, ..file };
    for case in cases(layout) {
        let spare = layout.check_units() - usize::from(case.is_degraded);
        let is_tolerated =
            |set: &u32| set.count_ones() as usize <= spare && (!case.is_degraded || set & 1 == 0);
        for set in (0..1 << layout.positions()).filter(is_tolerated) {
            for steps_before in 0.. {
                let context =
                    format!("{layout} {case:?}, positions {set:b} failing after {steps_before} steps");
                for bytes in [0..BLOCK, BLOCK..2 * BLOCK].into_iter().filter(|_| case.meets_log) {
                    write(&driver, &sized, &mut model, bytes, &mut random).await;
                }
                if case.is_degraded {
                    world.crash(Host::Node(world.node_at(&file, 0)));
                    tokio::time::sleep(std::time::Duration::from_secs(5)).await;
                }
                let victims = (0..layout.positions())
                    .filter(|position| set >> position & 1 == 1)
                    .map(|position| world.node_at(&file, position));
                world.network.0.lock().tripwire = Some(Tripwire { steps_before, victims: victims.collect() });
                match case.graph {
                    "mend" => assert_eq!(
                        driver.scrub(&file, Scope::whole(true)).await.unwrap().findings.lost,
                        [],
                        "{context}"
                    ),
                    "read" | "degraded-read" | "logged-read" => assert!(
                        driver.read(&file, case.bytes.clone()).await.unwrap().concat() == model,
                        "{context}"
                    ),
                    "logged-write" | "blind-write" => {
                        let file =
                            if case.is_exclusive { sized.exclusive(LockSession::default()) } else { sized };
                        write(&driver, &file, &mut model, case.bytes.clone(), &mut random).await
                    }
                    _ => write(&driver, &file, &mut model, case.bytes.clone(), &mut random).await,
                }
                let is_past_the_last_step = world.network.0.lock().tripwire.take().is_some();

                assert!(
                    driver.read(&file, 0..layout.stripe_bytes()).await.unwrap().concat() == model,
                    "{context}"
                );
                world.heal().await.unwrap();
                assert_eq!(
                    driver.scrub(&file, Scope::whole(false)).await.unwrap().findings,
                    Findings::default(),
                    "{context}"
                );
                assert!(
                    driver.read(&file, 0..layout.stripe_bytes()).await.unwrap().concat() == model,
                    "{context}"
                );
                if is_past_the_last_step || set == 0 {
                    break;
                }
                runs += 1;
            }
        }
    }
    runs
}

fn check(clusters: &[(&str, usize)]) {
    for &(text, nodes) in clusters {
        let layout = Layout::parse(text, nodes, BLOCK).unwrap();
        let runs = simulate(exhaust(layout, nodes));
        println!("{layout}: {runs} runs with failures");
        assert_eq!(runs > 0, layout.check_units() > 0);
    }
}

#[test]
fn copies_and_single_parity() {
    check(&[
        ("raid0", 2),
        ("raid1", 2),
        ("chained", 3),
        ("interleaved", 3),
        ("raid4", 4),
        ("raid5", 5),
        ("raid5:3+1", 6),
        ("rs:2+3", 5),
    ]);
}

#[test]
fn double_parity() {
    check(&[("raid6", 6)]);
}
