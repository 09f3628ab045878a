//! The rules for a write's fate. Pure.

use bytes::Bytes;
use stripefs_layout::Positions;
use stripefs_wire::Timestamp;
use stripefs_wire::block::{Content, Version};
use stripefs_wire::map::{NodeState, Presence};

use crate::ledger::Entry;
use crate::mend::Report;
use crate::stripe::Stripe;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    /// It took effect, and only a later write can replace it.
    Stands,
    /// It never took effect and never will, so it is safe to write again.
    Undone,
    /// Later writes or lost nodes have hidden which.
    Unknown,
}

impl Fate {
    /// For a write that all its nodes but `failed` are known to have held. `reports` are of mends of its rows since.
    pub fn of_held(
        write: &Entry,
        failed: Positions,
        then: &Stripe,
        now: &Stripe,
        reports: &[Report],
    ) -> Self {
        let mut lost = reports.iter().flat_map(|report| &report.findings.lost);
        let stands = !lost.any(|rows| rows.overlaps(write.rows))
            && (!could_have_vanished(write, failed, then, now) || is_seen_standing(write, reports));
        if stands { Self::Stands } else { Self::Unknown }
    }

    /// By the stamps that a mend of just the write's rows has left at the positions that it `edited`.
    pub fn by_stamps(timestamp: Timestamp, edited: Positions, report: &Report) -> Self {
        let stamps =
            || report.states.iter().flat_map(|(_, stamps)| edited.iter().map(|position| stamps[position]));
        // A hole has no age. But a later punch needs an exclusive session, which would fence the next try.
        let is_older = |stamp: Timestamp| stamp < timestamp && stamp.as_commit_session().is_none();
        match () {
            () if !report.findings.lost.is_empty() => Self::Unknown,
            () if stamps().all(|stamp| stamp == timestamp) => Self::Stands,
            () if stamps().all(is_older) => Self::Undone,
            () => Self::Unknown,
        }
    }

    /// The last resort. Another writer may have changed the stamps by writing other bytes of the same blocks.
    pub fn by_contents(written: &[u8], read_back: &[Bytes]) -> Self {
        if read_back.concat() == written { Self::Stands } else { Self::Unknown }
    }
}

/// Whether the stripe had enough sound nodes for the write to stand without those that `failed`.
pub(super) fn can_do_without(failed: Positions, then: &Stripe) -> bool {
    (failed | then.positions_where(|state| state != NodeState::Up)).len() <= then.check_units
}

/// `shown` has the newest versions of the write's holders. An undoing that was finished shows on every one.
pub(super) fn is_newest(timestamp: Timestamp, shown: &[Version]) -> bool {
    let is_the_write =
        |version: &Version| version.written == timestamp && version.run.content != Content::Missing;
    !shown.is_empty() && shown.iter().all(is_the_write)
}

/// A write can vanish only if a node has failed, come or gone since, one dropped it or never had it, and with that
/// one more nodes than the layout can spare were unable to vouch for it.
fn could_have_vanished(write: &Entry, failed: Positions, then: &Stripe, now: &Stripe) -> bool {
    let differing = |field: fn(Presence) -> u64| -> Positions {
        (0..then.nodes.len())
            .filter(|&position| {
                then.nodes[position] != now.nodes[position]
                    || field(then.presence(position)) != field(now.presence(position))
            })
            .collect()
    };
    // While all the others hold the write, the spares make up for the node that it left out.
    let dropped =
        failed | (write.missed - then.stood_in_for()) | differing(|node| node.boot.0) & write.written;
    let changed = differing(|node| node.since.0);
    !dropped.is_empty() && !(failed | changed).is_empty() && !can_do_without(dropped | changed, then)
}

/// Whether mends found this very write standing in all its rows. A punch never is, since the hole may be a later one's.
fn is_seen_standing(write: &Entry, reports: &[Report]) -> bool {
    let states = reports.iter().flat_map(|report| &report.states);
    let standing = states.filter(|(rows, stamps)| {
        rows.overlaps(write.rows) && write.edited.iter().all(|position| stamps[position] == write.timestamp)
    });
    standing.map(|(rows, _)| rows.intersect(write.rows).len()).sum::<u64>() == write.rows.len()
}

#[cfg(test)]
mod tests {
    use stripefs_wire::ObjectId;
    use stripefs_wire::block::Rows;

    use super::*;

    fn at(nanos: u64) -> Timestamp {
        Timestamp { nanos, ..Timestamp::ZERO }
    }

    /// One stamp for each row of position 0. Position 1 has a later write.
    fn report(stamps: &[Timestamp]) -> Report {
        let states = (0..).zip(stamps).map(|(row, stamp)| (Rows::new(row, row + 1), vec![*stamp, at(99)]));
        Report { states: states.collect(), ..Report::default() }
    }

    #[test]
    fn stamps_decide_only_if_all_are_the_write_s_own_or_all_are_older() {
        let fate = |report: &Report| Fate::by_stamps(at(10), Positions::one(0), report);
        assert_eq!(fate(&report(&[at(10), at(10)])), Fate::Stands);
        assert_eq!(fate(&report(&[at(9), Timestamp::ZERO])), Fate::Undone);
        let prepared = Timestamp::commit_session(ObjectId(7), 1);
        for stamps in [[at(10), at(9)], [at(10), at(11)], [at(9), at(11)], [at(9), prepared]] {
            assert_eq!(fate(&report(&stamps)), Fate::Unknown, "{stamps:?}");
        }
        let mut partly_lost = report(&[at(10)]);
        partly_lost.findings.lost.push(Rows::new(1, 2));
        assert_eq!(fate(&partly_lost), Fate::Unknown);
    }

    #[test]
    fn other_contents_do_not_show_that_a_write_was_undone() {
        let read_back = [Bytes::from("ab"), Bytes::from("c")];
        assert_eq!(
            [b"abc", b"abd"].map(|written| Fate::by_contents(written, &read_back)),
            [Fate::Stands, Fate::Unknown]
        );
    }
}
