//! Transfers between accounts, while clients and nodes crash and messages go astray.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use stripefs_driver::transactions::{Log, Transaction, Voters};
use stripefs_driver::{Driver, File, Result, Scope};
use stripefs_layout::{Findings, Layout};
use stripefs_simulation::{Host, World, simulate};
use stripefs_wire::map::Policy;
use tokio::time::sleep;

const ACCOUNTS: u64 = 4;
const BLOCK: u64 = 4096;
const VOTERS: [Voters; 3] = [Voters::Majority, Voters::One, Voters::Own];

/// How many of each have committed, for each kind of voters.
static AUDITS: [AtomicI64; 3] = [const { AtomicI64::new(0) }; _];
static TRANSFERS: [AtomicI64; 3] = [const { AtomicI64::new(0) }; _];

/// A transfer takes one from an account in the first file, and gives it to one in the second.
struct Bank {
    world: Arc<World>,
    files: [File; 2],
    begun: AtomicI64,
    committed: AtomicI64,
}

fn total(accounts: &[u8]) -> i64 {
    accounts.as_chunks().0.iter().map(|number| i64::from_le_bytes(*number)).sum()
}

impl Bank {
    async fn transact(
        &self,
        number: usize,
        driver: &Driver,
        log: &mut Log,
        transaction: &mut Transaction,
    ) -> Result<()> {
        let files: BTreeMap<_, _> = self.files.map(|file| (file.object, file)).into();
        if self.world.random(|random| random.u8(..4) == 0) {
            let committed = self.committed.load(SeqCst);
            let taken = total(&transaction.read(driver, &self.files[0], 0..ACCOUNTS * BLOCK).await?);
            let given = total(&transaction.read(driver, &self.files[1], 0..ACCOUNTS * BLOCK).await?);
            transaction.commit(driver, log, &files).await?;
            assert!(
                given == -taken && given >= committed,
                "an audit found {taken} and {given} after {committed}"
            );
            AUDITS[number].fetch_add(1, SeqCst);
            return Ok(());
        }
        for (file, amount) in self.files.iter().zip([-1, 1]) {
            let offset = self.world.random(|random| random.u64(..ACCOUNTS)) * BLOCK;
            let balance = total(&transaction.read(driver, file, offset..offset + 8).await?);
            transaction.write(driver, file, offset, &(balance + amount).to_le_bytes()).await?;
        }
        self.begun.fetch_add(1, SeqCst);
        match transaction.commit(driver, log, &files).await {
            Ok(_) => {
                TRANSFERS[number].fetch_add(1, SeqCst);
                self.committed.fetch_add(1, SeqCst)
            }
            Err(stripefs_driver::Error::Interrupted) => 0,
            Err(_) => self.begun.fetch_sub(1, SeqCst),
        };
        Ok(())
    }

    fn start_client(self: &Arc<Self>, number: usize) {
        let (bank, host) = (self.clone(), Host::Client(number as u64));
        self.world.crash(host);
        self.world.network.spawn(host, async move {
            let driver = bank.world.client(host).await;
            loop {
                let Ok(mut log) = driver.create_log().await else { continue };
                while log.is_current(&driver) {
                    let mut transaction = Transaction::new(&driver, VOTERS[number]);
                    let _may_fail = bank.transact(number, &driver, &mut log, &mut transaction).await;
                    transaction.release(&driver).await;
                    sleep(Duration::from_millis(bank.world.random(|random| random.u64(1..300)))).await;
                }
            }
        });
    }
}

/// Returns how many transfers committed.
async fn run(seed: u64) -> i64 {
    let (layout, nodes) = [("raid5", 4), ("raid6", 5), ("raid1", 2)][seed as usize % 3];
    let world = World::new(seed, Layout::parse(layout, nodes, 8192).unwrap(), nodes, Policy::default()).await;
    let auditor = world.client(Host::Client(9)).await;
    let files = [world.create_file(&auditor, "from").await, world.create_file(&auditor, "to").await];
    let bank = Arc::new(Bank { world: world.clone(), files, begun: 0.into(), committed: 0.into() });
    (0..VOTERS.len()).for_each(|number| bank.start_client(number));
    for _ in 0..12 {
        let (millis, choice, victim) =
            world.random(|random| (random.u64(..3000), random.u8(..8), random.usize(..60)));
        sleep(Duration::from_millis(millis)).await;
        match choice {
            0..3 => bank.start_client(victim % VOTERS.len()),
            3 => world.network.0.lock().mishaps = 50,
            4 => {
                world
                    .nodes
                    .iter()
                    .map(|node| Host::Node(*node))
                    .chain([Host::Meta])
                    .for_each(|host| world.crash(host));
                world.heal().await.unwrap();
            }
            5 if world.troubled_nodes().is_empty() => world.crash(Host::Node(world.nodes[victim % nodes])),
            _ => world.heal().await.unwrap(),
        }
    }
    (0..VOTERS.len()).for_each(|number| world.crash(Host::Client(number as u64)));
    world.heal().await.unwrap();

    // Plain reads, as a mount makes them, must finish or abort whatever was left.
    let mut totals = Vec::new();
    for file in &files {
        totals.push(total(&auditor.read(file, 0..ACCOUNTS * BLOCK).await.unwrap().concat()));
    }
    let possible = bank.committed.load(SeqCst)..=bank.begun.load(SeqCst);
    assert!(
        totals[0] == -totals[1] && possible.contains(&totals[1]),
        "seed {seed}: {totals:?}, {possible:?}"
    );
    sleep(Duration::from_secs(25)).await;
    world.heal().await.unwrap();
    assert_eq!(
        auditor.scrub(&files[0], Scope::whole(false)).await.unwrap().findings,
        Findings::default(),
        "seed {seed}"
    );
    *possible.start()
}

#[test]
fn transfers_are_atomic_durable_and_serializable_whoever_grants_their_locks() {
    let seeds = if std::env::var_os("SOAK").is_some() { 1000 } else { 60 };
    let committed: i64 = (0..seeds).map(|seed| simulate(run(seed))).sum();
    println!("{committed} transfers committed in {seeds} seeds");
    assert!(committed > 10 * seeds as i64);
    assert!(AUDITS.iter().chain(&TRANSFERS).all(|count| count.load(SeqCst) > 0), "{AUDITS:?} {TRANSFERS:?}");
}
