//! Which nodes are slow, as gossip tells and as this client finds. Pure: it takes the time as an argument.
//!
//! Gossip knows of slow disks. A node that stutters, or whose link or syncs are slow, shows only here:
//! as *pauses*, in which it has work and answers nothing, far longer than the other nodes' are.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use stripefs_layout::Cost;
use stripefs_wire::NodeId;
use tokio::time::Instant;

/// Shorter gaps are the hosts' scheduling.
const LEAST_PAUSE: Duration = Duration::from_millis(20);
/// A gap is a pause at this many times the others' longest, or at the second for a node that is slow already.
const PAUSE_RATIO: f64 = 3.0;
const SLOW_PAUSE_RATIO: f64 = 1.5;
/// A node is slow once this many pauses in a row have taken up this share of the time.
const PAUSES: usize = 3;
const PAUSED_SHARE: f64 = 0.5;
const MOST_SLOWNESS: f64 = 100.0;
/// A node stays slow this long after its last pause. A relapse doubles that, up to the longest.
const FIRST_HOLD: Duration = Duration::from_secs(1);
const LONGEST_HOLD: Duration = Duration::from_secs(4);
const RELAPSE_WITHIN: Duration = Duration::from_secs(2);
const GOSSIP_LIFE: Duration = Duration::from_millis(500);
/// A host that is busy writing holds up all its disks now and then, and for a moment each takes itself for the slow one.
const LASTING: Duration = Duration::from_secs(1);
const GAP_WINDOW: Duration = Duration::from_millis(250);
/// How long a node is probed after it has lost to a hedge.
const WATCH: Duration = Duration::from_millis(600);

struct Pace {
    backlog_blocks: u64,
    last_answer: Instant,
    /// The longest gaps in the node's last two windows of work, and when the later one began.
    longest_gaps: [Duration; 2],
    window_began: Instant,
    /// When each began, and its length.
    pauses: VecDeque<(Instant, Duration)>,
    hold: Duration,
    /// Until when the node is slow by its pauses and by gossip, and by how much.
    found: Option<(Instant, u16)>,
    told: Option<(Instant, u16)>,
    told_since: Instant,
    watched_until: Instant,
}

fn current(verdict: Option<(Instant, u16)>, now: Instant) -> Option<u16> {
    verdict.filter(|(until, _)| now < *until).map(|(_, slowness)| slowness)
}

#[derive(Default)]
pub(crate) struct Speeds(BTreeMap<NodeId, Pace>);

impl Speeds {
    fn pace(&mut self, node: NodeId, now: Instant) -> &mut Pace {
        self.0.entry(node).or_insert_with(|| Pace {
            backlog_blocks: 0,
            last_answer: now,
            longest_gaps: Default::default(),
            window_began: now,
            pauses: VecDeque::new(),
            hold: FIRST_HOLD,
            found: None,
            told: None,
            told_since: now,
            watched_until: now,
        })
    }

    pub fn add_backlog(&mut self, node: NodeId, blocks: i64, now: Instant) {
        let pace = self.pace(node, now);
        pace.backlog_blocks = pace.backlog_blocks.saturating_add_signed(blocks);
    }

    /// Notes the end of a wait that began at `sent`. Returns whether the node should now be probed.
    pub fn answered(&mut self, node: NodeId, sent: Instant, now: Instant) -> bool {
        let pace = self.pace(node, now);
        let gap = now - std::mem::replace(&mut pace.last_answer, now).max(sent);
        if now >= pace.window_began + GAP_WINDOW {
            (pace.longest_gaps, pace.window_began) = ([Duration::ZERO, pace.longest_gaps[0]], now);
        }
        pace.longest_gaps[0] = pace.longest_gaps[0].max(gap);
        let Some(usual) = (gap >= LEAST_PAUSE).then(|| self.usual_gap(node, now)).flatten() else {
            return false;
        };

        let (pace, ratio) = (self.pace(node, now), gap.div_duration_f64(usual));
        let is_slow = current(pace.found, now).is_some();
        if ratio >= if is_slow { SLOW_PAUSE_RATIO } else { PAUSE_RATIO } {
            pace.pauses.push_back((now - gap, gap));
            pace.pauses.drain(..pace.pauses.len().saturating_sub(PAUSES));
            let paused: Duration = pace.pauses.iter().map(|(_, length)| *length).sum();
            if !is_slow
                && (pace.pauses.len() < PAUSES || paused < (now - pace.pauses[0].0).mul_f64(PAUSED_SHARE))
            {
                return false;
            }
            if !is_slow {
                let has_relapsed = pace.found.is_some_and(|(until, _)| now < until + RELAPSE_WITHIN);
                pace.hold = if has_relapsed { LONGEST_HOLD.min(2 * pace.hold) } else { FIRST_HOLD };
            }
            pace.found = Some((now + pace.hold, ratio.clamp(PAUSE_RATIO, MOST_SLOWNESS) as u16));
            return true;
        }
        false
    }

    /// The longest gap among the other nodes, leaving out the worst where there are enough.
    fn usual_gap(&self, node: NodeId, now: Instant) -> Option<Duration> {
        let others =
            self.0.iter().filter(|(other, pace)| **other != node && current(pace.found, now).is_none());
        let mut gaps: Vec<Duration> =
            others.map(|(_, pace)| pace.longest_gaps[0].max(pace.longest_gaps[1])).collect();
        gaps.sort_unstable();
        gaps.truncate(gaps.len() - usize::from(gaps.len() >= 4));
        gaps.pop().map(|gap| gap.max(Duration::from_micros(1)))
    }

    /// Takes in the gossip that came with an answer from `teller`, who knows best about itself.
    pub fn told(&mut self, teller: NodeId, slow_nodes: &[(NodeId, u16)], now: Instant) {
        if slow_nodes.iter().all(|(node, _)| *node != teller) {
            self.pace(teller, now).told = None;
        }
        for (node, slowness) in slow_nodes {
            self.0.entry(*node).and_modify(|pace| {
                // A slow node's own answers may be further apart than gossip lasts.
                if pace.told.is_none_or(|(until, _)| now >= until + 2 * LASTING) {
                    pace.told_since = now;
                }
                pace.told = Some((now + GOSSIP_LIFE, (*slowness).max(2)));
            });
        }
    }

    /// Whether the node is worth leaving out of writes, which it takes long to recover from.
    pub fn is_lastingly_slow(&mut self, node: NodeId, now: Instant) -> bool {
        let pace = self.pace(node, now);
        current(pace.found, now).is_some()
            || current(pace.told, now).is_some() && now >= pace.told_since + LASTING
    }

    pub fn watch(&mut self, node: NodeId, now: Instant) {
        self.pace(node, now).watched_until = now + WATCH;
    }

    pub fn cost(&mut self, node: NodeId, now: Instant) -> Cost {
        let pace = self.pace(node, now);
        let slowness = current(pace.found, now).max(current(pace.told, now));
        Cost { slowness, backlog: pace.backlog_blocks.min(u16::MAX.into()) as u16 }
    }

    /// The nodes whose answers should be timed even without work for them, and whether each is slow.
    pub fn to_probe(&self, now: Instant) -> Vec<(NodeId, bool)> {
        let probe = |(node, pace): (&NodeId, &Pace)| {
            let is_slow = current(pace.found, now).is_some();
            (is_slow || now < pace.watched_until).then_some((*node, is_slow))
        };
        self.0.iter().filter_map(probe).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// For some rounds of 100 ms each node answers once, after its own delay. Returns the slow ones.
    fn run(speeds: &mut Speeds, now: &mut Instant, rounds: u32, millis: [u32; 4]) -> Vec<u32> {
        for _ in 0..rounds {
            for (node, millis) in (0..).zip(millis) {
                speeds.add_backlog(NodeId(node), 0, *now);
                speeds.answered(NodeId(node), *now, *now + MS * millis);
            }
            *now += 100 * MS;
        }
        (0..4).filter(|node| speeds.cost(NodeId(*node), *now).slowness.is_some()).collect()
    }

    #[test]
    fn a_stutter_is_found_and_forgiven_but_hiccups_and_shared_slowness_are_not_held_against_a_node() {
        let (speeds, now) = (&mut Speeds::default(), &mut Instant::now());
        assert_eq!(run(speeds, now, 20, [60, 60, 70, 90]), []);
        for _ in 0..5 {
            assert_eq!(run(speeds, now, 9, [1; 4]), []);
            assert_eq!(run(speeds, now, 1, [1, 1, 1, 90]), []);
        }
        assert_eq!(run(speeds, now, 3, [1, 1, 1, 90]), [3]);
        assert_eq!(speeds.to_probe(*now), [(NodeId(3), true)]);
        assert_eq!(run(speeds, now, 8, [1; 4]), [3]);
        assert_eq!(run(speeds, now, 3, [1; 4]), []);
        assert_eq!(run(speeds, now, 3, [1, 1, 1, 90]), [3]);
        assert_eq!(run(speeds, now, 15, [1; 4]), [3]);
    }

    #[test]
    fn only_a_second_of_gossip_without_a_denial_is_lasting() {
        let (speeds, now) = (&mut Speeds::default(), &mut Instant::now());
        run(speeds, now, 1, [1; 4]);
        let mut hear = |rounds: u32, slow_nodes: &[(NodeId, u16)]| {
            for _ in 0..rounds {
                *now += 100 * MS;
                speeds.told(NodeId(1), slow_nodes, *now);
            }
            speeds.is_lastingly_slow(NodeId(1), *now)
        };
        let slow = &[(NodeId(1), 10)];
        assert_eq!([hear(8, slow), hear(1, &[]), hear(8, slow), hear(3, slow)], [false, false, false, true]);
    }

    #[test]
    fn gossip_holds_until_it_grows_old_or_the_node_denies_it() {
        let (speeds, now) = (&mut Speeds::default(), &mut Instant::now());
        run(speeds, now, 1, [1; 4]);
        speeds.told(NodeId(0), &[(NodeId(1), 10), (NodeId(2), 10)], *now);
        speeds.told(NodeId(2), &[], *now);
        assert_eq!(run(speeds, now, 1, [1; 4]), [1]);
        assert_eq!(run(speeds, now, 5, [1; 4]), []);
    }
}
