//! What a node has heard of its peers, and what it passes on.
//!
//! A message has a fixed number of reports: the sender's own, then news of slow nodes, then a few of
//! the rest in turn. So slowness reaches everyone quickly, and each node knows a sample of the others.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use stripefs_wire::NodeId;
use stripefs_wire::masking::{MAX_REPORTS, Report};

const REPORT_LIFE: Duration = Duration::from_secs(5);
/// A recovery stays news for as long as the reports that it corrects can last.
const NEWS_LIFE: Duration = REPORT_LIFE;
const ORDINARY_REPORTS: usize = 5;

pub struct Gossip {
    own: Report,
    node_count: u32,
    last_slow: Option<Instant>,
    /// With when each was heard.
    heard: BTreeMap<NodeId, (Report, Instant)>,
    last_passed_on: NodeId,
}

fn age((report, heard): &(Report, Instant), now: Instant) -> Duration {
    Duration::from_millis(report.age_millis.into()) + now.saturating_duration_since(*heard)
}

impl Gossip {
    pub fn new(own: Report, node_count: u32) -> Self {
        Self { last_passed_on: own.node, own, node_count, last_slow: None, heard: BTreeMap::new() }
    }

    pub fn set_node_count(&mut self, node_count: u32) {
        self.node_count = node_count;
    }

    /// The nodes to exchange reports with, in turn: those 1, 2, 4 and so on places further round.
    pub fn neighbours(&self) -> Vec<NodeId> {
        let offsets =
            (0..u32::BITS - 1).map(|power| 1 << power).take_while(|offset| *offset < self.node_count);
        offsets.map(|offset| NodeId((self.own.node.0 + offset) % self.node_count)).collect()
    }

    pub fn own(&self) -> &Report {
        &self.own
    }

    /// Makes this node's next report, and forgets those of others that have grown old.
    pub fn renew(&mut self, update: impl FnOnce(&mut Report), now: Instant) {
        update(&mut self.own);
        self.own.serial.1 += 1;
        self.last_slow = self.own.slowness.map(|_| now).or(self.last_slow);
        self.own.is_news = self.last_slow.is_some_and(|when| now < when + NEWS_LIFE);
        self.heard.retain(|_, heard| age(heard, now) < REPORT_LIFE);
    }

    pub fn peers(&self) -> Vec<&Report> {
        self.heard.values().map(|(report, _)| report).collect()
    }

    pub fn has_news(&self) -> bool {
        self.own.is_news || self.heard.values().any(|(report, _)| report.is_news)
    }

    /// The slowest nodes, this one included.
    pub fn slow_nodes(&self) -> Vec<(NodeId, u16)> {
        let reports = self.heard.values().map(|(report, _)| report).chain([&self.own]);
        let mut slow: Vec<_> = reports.filter_map(|report| Some((report.node, report.slowness?))).collect();
        slow.sort_by_key(|(_, slowness)| Reverse(*slowness));
        slow.truncate(MAX_REPORTS);
        slow
    }

    pub fn message(&mut self, now: Instant) -> Vec<Report> {
        let after = NodeId(self.last_passed_on.0 + 1);
        let in_turn = || self.heard.range(after..).chain(self.heard.range(..after)).map(|(_, heard)| heard);
        let news = in_turn().filter(|(report, _)| report.is_news).take(MAX_REPORTS - 1 - ORDINARY_REPORTS);
        let ordinary = in_turn().filter(|(report, _)| !report.is_news).take(ORDINARY_REPORTS);
        let aged = |heard: &(Report, Instant)| Report {
            age_millis: age(heard, now).as_millis() as u32,
            ..heard.0.clone()
        };
        let message: Vec<Report> =
            [self.own.clone()].into_iter().chain(news.chain(ordinary).map(aged)).collect();
        self.last_passed_on = message[message.len() - 1].node;
        message
    }

    pub fn hear(&mut self, reports: Vec<Report>, now: Instant) {
        for report in reports.into_iter().take(MAX_REPORTS) {
            let is_newer = self.heard.get(&report.node).is_none_or(|(known, _)| report.serial > known.serial);
            let is_of_a_peer = report.node != self.own.node && report.node.0 < self.node_count;
            if is_newer && is_of_a_peer && u128::from(report.age_millis) < REPORT_LIFE.as_millis() {
                self.heard.insert(report.node, (report, now));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_is_passed_on_corrected_and_aged_out() {
        let (start, second) = (Instant::now(), Duration::from_secs(1));
        let [mut slow, mut middle, mut far] =
            [0, 1, 2].map(|id| Gossip::new(Report { node: NodeId(id), ..Report::default() }, 3));
        slow.renew(|own| own.slowness = Some(10), start);
        let while_slow = slow.message(start);
        middle.hear(while_slow.clone(), start);
        far.hear(middle.message(start + 3 * second), start + 3 * second);
        assert_eq!(far.slow_nodes(), [(NodeId(0), 10)]);
        far.renew(|_| (), start + 5 * second);
        assert_eq!(far.slow_nodes(), []);

        slow.renew(|own| own.slowness = None, start + second);
        middle.hear(slow.message(start + second), start + second);
        middle.hear(while_slow, start + second);
        assert!(middle.has_news() && middle.slow_nodes().is_empty());
    }
}
