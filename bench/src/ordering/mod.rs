//! `stripefs bench ordering`: Amiri, Gibson and Golding's comparison of ways to keep shared stripes whole.
//!
//! The production driver runs in virtual time, over their hosts, network and disks. Under timestamp
//! ordering its requests reach production nodes. The four baselines exist only here.

mod array;
mod locking;
mod timing;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::try_join_all;
use stripefs_driver::Driver;
use tokio::time::{Instant, sleep};

use self::array::{Array, DATA_UNITS, STRIPES_PER_FILE, UNIT_BYTES};
use self::timing::normal;
use super::check_interruption;

const BASELINE_HOSTS: usize = 16;
/// More and more hosts are tried, to find the peak.
const HOSTS: [usize; 4] = [BASELINE_HOSTS, 32, 64, 96];
/// This keeps the baseline's disks about half busy, as theirs were.
const STREAMS_PER_HOST: usize = 2;
const READ_PERCENT: u32 = 70;
const WARM_UP: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Protocol {
    ServerLocking,
    CallbackLocking,
    DeviceLocking,
    TimestampOrdering,
    Unprotected,
}

const PROTOCOLS: [(Protocol, &str); 5] = [
    (Protocol::Unprotected, "no protection"),
    (Protocol::TimestampOrdering, "timestamp ordering"),
    (Protocol::DeviceLocking, "device-served locking"),
    (Protocol::CallbackLocking, "callback locking"),
    (Protocol::ServerLocking, "server locking"),
];

struct Figures {
    latency_millis: f64,
    operations_per_second: f64,
    messages_per_operation: f64,
}

/// One stream of a host's operations. Returns the latency of each that ended within `span`.
async fn work(
    array: &Arc<Array>,
    host: usize,
    driver: &Driver,
    seed: u64,
    span: &std::ops::Range<Instant>,
) -> Result<Vec<Duration>> {
    let (mut random, mut latencies) = (fastrand::Rng::with_seed(seed), Vec::new());
    while Instant::now() < span.end {
        sleep(normal(&mut random, 80.0, 10.0)).await;
        let (file, units) = (array.files[random.usize(..array.files.len())], random.u64(1..=DATA_UNITS));
        let first = random.u64(..=STRIPES_PER_FILE * DATA_UNITS - units);
        let (bytes, writes, began) = (
            first * UNIT_BYTES..(first + units) * UNIT_BYTES,
            random.u32(..100) >= READ_PERCENT,
            Instant::now(),
        );
        let operation = async {
            match writes {
                true => driver
                    .write(&file, bytes.start, vec![1; (units * UNIT_BYTES) as usize].into())
                    .await
                    .map(drop),
                false => driver.read(&file, bytes).await.map(drop),
            }
        };
        let stripes = (first / DATA_UNITS..=(first + units - 1) / DATA_UNITS)
            .map(|stripe| (file.object, stripe))
            .collect();
        array.locks.protect(array.protocol, &array.timing, host, stripes, writes, operation).await?;
        latencies.extend(span.contains(&Instant::now()).then(|| began.elapsed()));
    }
    Ok(latencies)
}

async fn simulate(protocol: Protocol, hosts: usize, time: Duration) -> Result<Figures> {
    let (array, drivers) = Array::start(protocol, hosts).await?;
    let span = Instant::now() + WARM_UP..Instant::now() + WARM_UP + time;
    let stream = |number: usize| {
        let (array, host, span) = (array.clone(), number / STREAMS_PER_HOST, span.clone());
        let driver = drivers[host].clone();
        tokio::spawn(async move { work(&array, host, &driver, number as u64, &span).await })
    };
    let streams: Vec<_> = (0..hosts * STREAMS_PER_HOST).map(stream).collect();
    sleep(WARM_UP).await;
    array.timing.messages.store(0, Ordering::Relaxed);
    sleep(time).await;
    let messages = array.timing.messages.load(Ordering::Relaxed) as f64;
    let latencies = try_join_all(streams).await?.into_iter().collect::<Result<Vec<_>>>()?.concat();
    let operations = latencies.len() as f64;
    Ok(Figures {
        latency_millis: latencies.iter().sum::<Duration>().as_secs_f64() * 1000.0 / operations,
        operations_per_second: operations / time.as_secs_f64(),
        messages_per_operation: messages / operations,
    })
}

pub fn run(time: Duration) -> Result<()> {
    say!("20 devices, 4+1, {READ_PERCENT}% reads; {} s of virtual time for each figure", time.as_secs());
    say!(
        "{:<24}{:<38}the best of up to {} hosts",
        "",
        format!("{BASELINE_HOSTS} hosts"),
        HOSTS[HOSTS.len() - 1]
    );
    say!(
        "{:<24}{:>10}{:>8}{:>13}{:>14}{:>16}",
        "",
        "latency ms",
        "ops/s",
        "messages/op",
        "ops/s",
        "of unprotected"
    );
    let mut unprotected = None;
    for (protocol, name) in PROTOCOLS {
        let measure = |hosts| {
            check_interruption()?;
            let runtime =
                tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build()?;
            runtime.block_on(simulate(protocol, hosts, time))
        };
        let runs = HOSTS.into_iter().map(measure).collect::<Result<Vec<_>>>()?;
        let peak = runs.iter().map(|run| run.operations_per_second).fold(0.0, f64::max);
        let Figures { latency_millis, operations_per_second, messages_per_operation } = runs[0];
        let share = peak / *unprotected.get_or_insert(peak);
        say!(
            "{name:<24}{latency_millis:>10.1}{operations_per_second:>8.0}{messages_per_operation:>13.1}{peak:>14.0}{share:>16.3}"
        );
    }
    Ok(())
}
