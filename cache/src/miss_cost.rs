//! What a cache miss costs on this node's disk, and whether that makes the node slow.
//!
//! Bandwidth depends on what a disk is asked, so only like requests are compared with the peers'.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use stripefs_wire::block::MAX_REQUEST_ROWS;
use stripefs_wire::masking::{REQUEST_CLASSES, Report};

/// Requests this close together make one sample, so that the samples span more than one hiccup.
const SAMPLE_SPAN: Duration = Duration::from_millis(25);
const SAMPLES: usize = 8;
const LEAST_SAMPLES: usize = 4;
/// A disk becomes slow at the first ratio, and stays so down to the second.
const SLOW_RATIO: f64 = 2.5;
const RECOVERED_RATIO: f64 = 1.75;
/// How long the first ratio must hold: twice as long as any recent false alarm, within these.
const CONFIRMATION: Duration = Duration::from_millis(200);
const LONGEST_CONFIRMATION: Duration = Duration::from_millis(1500);
const ALARM_MEMORY: Duration = Duration::from_secs(20);
/// Older samples can keep a disk slow, but cannot make it so.
const FRESH: Duration = Duration::from_secs(1);
/// Real requests this recent make a probe needless.
const PROBE_AFTER: Duration = Duration::from_millis(200);
/// A request that has taken this long counts before it ends.
const OVERDUE: Duration = Duration::from_millis(400);
const MOST_SLOWNESS: f64 = 1000.0;
/// Times below these are the host's scheduling more than its disk.
const FLOOR_MICROS: f64 = 250.0;
const FLOOR_MICROS_PER_BLOCK: f64 = 16.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Request {
    pub blocks: u64,
    /// It began where the one before it ended.
    pub is_sequential: bool,
}

impl Request {
    fn class(self) -> usize {
        2 * self.blocks.clamp(1, MAX_REQUEST_ROWS).ilog2() as usize + usize::from(self.is_sequential)
    }
}

struct Sample {
    began: Instant,
    micros: f64,
    requests: f64,
}

#[derive(Default)]
struct Class {
    latest: Request,
    samples: VecDeque<Sample>,
    /// The peers' median, if any has met this class.
    usual_micros: Option<f64>,
}

impl Class {
    /// The mean without the worst quarter.
    fn micros(&self) -> Option<f64> {
        let mut means: Vec<f64> = self.samples.iter().map(|sample| sample.micros / sample.requests).collect();
        means.sort_by(f64::total_cmp);
        means.truncate(means.len() - means.len() / 4);
        (self.samples.len() >= LEAST_SAMPLES).then(|| means.iter().sum::<f64>() / means.len() as f64)
    }

    fn ratio(&self) -> f64 {
        self.micros().zip(self.usual_micros).map_or(0.0, |(own, usual)| own / usual)
    }

    fn age(&self, now: Instant) -> Duration {
        self.samples.back().map_or(Duration::MAX, |sample| now.saturating_duration_since(sample.began))
    }
}

#[derive(Default)]
pub struct MissCost {
    classes: [Class; REQUEST_CLASSES],
    suspected_since: Option<Instant>,
    /// When the disk first seemed slow, if it has not seemed well since.
    spell_began: Option<Instant>,
    /// When each of the recent spells that were too short to be worth masking ended, and its length.
    false_alarms: VecDeque<(Instant, Duration)>,
    slowness: Option<u16>,
}

impl MissCost {
    pub fn record(&mut self, request: Request, service: Duration, now: Instant) {
        let (class, micros) = (&mut self.classes[request.class()], service.as_micros() as f64);
        class.latest = request;
        match class.samples.back_mut().filter(|sample| now < sample.began + SAMPLE_SPAN) {
            Some(sample) => {
                (sample.micros, sample.requests) = (sample.micros + micros, sample.requests + 1.0)
            }
            None => class.samples.push_back(Sample { began: now, micros, requests: 1.0 }),
        }
        class.samples.drain(..class.samples.len().saturating_sub(SAMPLES));
    }

    pub fn micros(&self) -> [u32; REQUEST_CLASSES] {
        self.classes.each_ref().map(|class| class.micros().map_or(0, |micros| (micros as u32).max(1)))
    }

    pub fn slowness(&self) -> Option<u16> {
        self.slowness
    }

    /// Compares this disk with its peers'. It has finished nothing for `silence`, with requests waiting.
    pub fn judge(&mut self, peers: &[&Report], silence: Duration, now: Instant) {
        for (index, class) in self.classes.iter_mut().enumerate() {
            let mut known: Vec<u32> =
                peers.iter().map(|peer| peer.miss_micros[index]).filter(|micros| *micros > 0).collect();
            known.sort_unstable();
            let floor = FLOOR_MICROS + FLOOR_MICROS_PER_BLOCK * f64::from(1 << (index / 2));
            class.usual_micros = known.get(known.len() / 2).map(|median| floor.max((*median).into()));
        }
        let counted = self.classes.iter().filter(|class| {
            self.slowness.is_some() || class.age(now) <= FRESH && class.samples.len() == SAMPLES
        });
        let longest_usual = self.classes.iter().filter_map(|class| class.usual_micros).reduce(f64::max);
        let stall =
            longest_usual.filter(|_| silence >= OVERDUE).map(|usual| silence.as_micros() as f64 / usual);
        let ratio = counted.map(Class::ratio).chain(stall).fold(0.0, f64::max);
        self.suspected_since = self.suspected_since.or(Some(now)).filter(|_| ratio >= SLOW_RATIO);
        let is_slow = self.slowness.is_some() && ratio >= RECOVERED_RATIO
            || self.suspected_since.is_some_and(|since| now >= since + self.confirmation());
        self.slowness = is_slow.then_some(ratio.min(MOST_SLOWNESS).round() as u16);

        self.spell_began = self.spell_began.or(self.suspected_since);
        if let Some(began) = self.spell_began.take_if(|_| !is_slow && self.suspected_since.is_none()) {
            let length = now.saturating_duration_since(began);
            self.false_alarms.extend((length < LONGEST_CONFIRMATION).then_some((now, length)));
        }
        self.false_alarms.retain(|(ended, _)| now < *ended + ALARM_MEMORY);
    }

    /// An overloaded host holds up its disks at different moments, and going around one costs redundancy.
    fn confirmation(&self) -> Duration {
        let longest = self.false_alarms.iter().map(|(_, length)| *length).max().unwrap_or_default();
        (2 * longest).clamp(CONFIRMATION, LONGEST_CONFIRMATION)
    }

    /// A request that would tell whether a slow disk has recovered, and how long a healthy one takes over it.
    pub fn probe(&self, now: Instant) -> Option<(Request, Duration)> {
        let doubtful = || {
            self.classes.iter().filter(|class| self.slowness.is_some() && class.ratio() >= RECOVERED_RATIO)
        };
        let is_still_slow = |class: &Class| {
            let latest = class.samples.back().map_or(0.0, |sample| sample.micros / sample.requests);
            class.usual_micros.is_some_and(|usual| latest >= RECOVERED_RATIO * usual)
        };
        if doubtful().any(|class| class.age(now) < PROBE_AFTER && is_still_slow(class)) {
            return None;
        }
        let oldest = doubtful().max_by_key(|class| class.age(now))?;
        Some((oldest.latest, Duration::from_micros((RECOVERED_RATIO * oldest.usual_micros?) as u64)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SMALL: Request = Request { blocks: 1, is_sequential: false };
    const LARGE: Request = Request { blocks: 64, is_sequential: true };

    struct Bench {
        cost: MissCost,
        now: Instant,
    }

    impl Bench {
        fn new() -> Self {
            Self { cost: MissCost::default(), now: Instant::now() }
        }

        /// Its peers take 10 ms over a small request and 2 ms over a large one.
        fn serve(&mut self, request: Request, millis: impl IntoIterator<Item = u64>) -> Option<u16> {
            let mut peer = Report::default();
            (peer.miss_micros[SMALL.class()], peer.miss_micros[LARGE.class()]) = (10_000, 2000);
            for millis in millis {
                self.now += Duration::from_millis(100);
                self.cost.record(request, Duration::from_millis(millis), self.now);
                self.cost.judge(&[&peer], Duration::ZERO, self.now);
            }
            self.cost.slowness()
        }
    }

    #[test]
    fn only_like_requests_are_compared_and_a_hiccup_is_ignored() {
        let mut bench = Bench::new();
        assert_eq!(bench.serve(SMALL, [10; 20]), None);
        assert_eq!(bench.serve(SMALL, [900, 900, 10, 10, 10]), None);
        assert_eq!(bench.serve(LARGE, [10; 10]), Some(5));
    }

    #[test]
    fn a_disk_that_has_raised_a_false_alarm_needs_longer_to_count_as_slow_for_a_while() {
        let mut bench = Bench::new();
        let spell = |bench: &mut Bench, periods: usize| {
            bench.serve(SMALL, [10; 10]);
            bench.serve(SMALL, vec![100; periods]).is_some()
        };
        assert_eq!([6, 6, 6, 20].map(|periods| spell(&mut bench, periods)), [true, false, false, true]);
        bench.serve(SMALL, [10; 200]);
        assert!(spell(&mut bench, 6));
    }

    #[test]
    fn a_slow_disk_stays_slow_while_idle_until_probes_clear_it() {
        let mut bench = Bench::new();
        assert_eq!(bench.serve(SMALL, [20; 20]), None);
        assert_eq!(bench.serve(SMALL, [100; 8]), Some(10));
        assert_eq!(bench.cost.probe(bench.now), None);
        assert_eq!(bench.serve(LARGE, [2; 100]), Some(10));
        assert_eq!(bench.cost.probe(bench.now).unwrap().0, SMALL);
        assert_eq!(bench.serve(SMALL, [20; 8]), Some(2));
        assert_eq!(bench.serve(SMALL, [10; 8]), None);
        assert_eq!(bench.cost.probe(bench.now + FRESH), None);
    }
}
