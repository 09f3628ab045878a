//! The node's bounded queue, shared equally among the clients that are using it.

use std::collections::BTreeMap;

use stripefs_wire::node::Lane;

/// The size of each lane's queue.
const LANE_BYTES: u64 = 48 << 20;
/// Enough for one client to keep a fast disk busy, and less than its connection's window.
const MOST_CREDIT_BYTES: u64 = 12 << 20;
const LEAST_SLOW_CREDIT_BYTES: u64 = 2 << 20;

#[derive(Default)]
pub struct Credits {
    /// The bytes at the node, by connection.
    lanes: [BTreeMap<u64, u64>; 2],
}

impl Credits {
    fn share(&self) -> u64 {
        let clients = self.lanes.iter().map(BTreeMap::len).max().unwrap_or(0).max(1);
        MOST_CREDIT_BYTES.min(LANE_BYTES / clients as u64)
    }

    /// What to tell a client. A slow disk gives less, so that its queue stays short in time too.
    pub fn grant(&self, bytes_per_second: u64) -> u64 {
        self.share().min(LEAST_SLOW_CREDIT_BYTES.max(bytes_per_second / 2))
    }

    /// A client's first request needs only room in the queue, however small its share.
    pub fn admit(&mut self, connection: u64, lane: Lane, bytes: u64) -> bool {
        let share = self.share();
        let lane = &mut self.lanes[lane as usize];
        let is_within_share = lane.get(&connection).is_none_or(|held| held + bytes <= share);
        let is_admitted = is_within_share && lane.values().sum::<u64>() + bytes <= LANE_BYTES;
        if is_admitted {
            *lane.entry(connection).or_default() += bytes;
        }
        is_admitted
    }

    pub fn release(&mut self, connection: u64, lane: Lane, bytes: u64) {
        let lane = &mut self.lanes[lane as usize];
        let held = lane.remove(&connection).unwrap_or(0);
        if held > bytes {
            lane.insert(connection, held - bytes);
        }
    }

    pub fn queued_bytes(&self) -> u64 {
        self.lanes.iter().flat_map(BTreeMap::values).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_greedy_client_leaves_room_for_others_and_the_queue_is_bounded() {
        const MIB: u64 = 1 << 20;
        let mut credits = Credits::default();
        assert_eq!((0..100).filter(|_| credits.admit(0, Lane::Read, MIB)).count(), 12);
        assert!(credits.admit(0, Lane::Write, MIB));
        assert_eq!((1..100).filter(|client| credits.admit(*client, Lane::Read, MIB)).count(), 36);
        assert_eq!(credits.grant(u64::MAX), LANE_BYTES / 37);
        credits.release(1, Lane::Read, MIB);
        assert!(!credits.admit(0, Lane::Read, MIB));
        assert!(credits.admit(99, Lane::Read, MIB));
    }
}
