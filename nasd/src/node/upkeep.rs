//! What a node does on a timer, and how much room it has.

use std::time::Duration;

use stripefs_kv::disk::blocking;
use stripefs_wire::Transport;
use stripefs_wire::block::BLOCK_BYTES;
use stripefs_wire::node::Room;
use tokio::time::{Instant, sleep};

use super::{Node, State};
use crate::store;

const TICK: Duration = Duration::from_secs(1);
const TICKS_PER_GENERATION: u64 = 3;
/// A node that has written no more than this in a tick has time to give space back.
const TRICKLE_BLOCKS: u64 = 256;
/// Many times what a mount can have unwritten.
const AMPLE_BYTES: u64 = 512 << 20;
/// Left on the host for the indexes, the logs and everyone else.
const HOST_MARGIN_BYTES: u64 = 64 << 20;
/// The log takes at most one part in this many of the room that it could.
const ROOM_FOR_EACH_LOGGED: u64 = 8;

impl Node {
    /// The node's background work. Never returns.
    pub async fn run(&self, transport: &dyn Transport) {
        let follow_roster = async {
            loop {
                let roster = self.roster.get();
                transport.revoke(&roster.revoked);
                let masking = async {
                    self.mask(transport, &roster.addresses).await;
                    std::future::pending().await
                };
                tokio::select! {
                    biased;
                    _ = self.roster.wait_for(|newer| newer.version != roster.version) => {}
                    () = masking => {}
                }
            }
        };
        tokio::join!(self.keep_up(), self.find_space_at_the_end(), follow_roster);
    }

    async fn keep_up(&self) {
        let mut last_allocated = self.allocated_blocks();
        for tick in 1_u64.. {
            sleep(TICK).await;
            if tick.is_multiple_of(TICKS_PER_GENERATION) {
                let mut state = self.state.lock();
                state.ordering.age(Instant::now());
                state.locks.age(Instant::now());
                state.changes.age(Instant::now());
            }
            let (sequence, allocated) = (self.store.sequence(), self.allocated_blocks());
            let written_blocks = allocated - std::mem::replace(&mut last_allocated, allocated);
            // A failed sync is in the node's status, and is the answer to the next request.
            if self.store.synced_sequence() < sequence && self.sync().await.is_err() {
                continue;
            }
            self.state.lock().release_space(self.store.synced_sequence());
            let trimmed =
                if written_blocks <= TRICKLE_BLOCKS { self.trim(written_blocks == 0).await } else { Ok(()) };
            if let Err(error) = trimmed.and_then(|()| self.measure_capacity()) {
                self.state.lock().fail(&error);
            }
        }
    }

    fn allocated_blocks(&self) -> u64 {
        self.state.lock().index.space.allocated_blocks()
    }

    /// The index does not tell of space past the last block in use, which an earlier start may have left untrimmed.
    async fn find_space_at_the_end(&self) {
        let segments = self.disk.segments.clone();
        let find = move || segments.empty_unopened().and_then(|()| segments.written_end());
        match blocking(&*self.volume, find).await {
            Ok(end) => self.state.lock().index.space.advance_frontier(end),
            Err(error) => _ = self.state.lock().fail(&error),
        }
    }

    /// Gives freed space back to the host, for a tick at most, and until blocks are written that could reuse it.
    async fn trim(&self, is_idle: bool) -> store::Result<()> {
        let (allocated, began) = (self.allocated_blocks(), Instant::now());
        while self.allocated_blocks() == allocated && began.elapsed() < TICK {
            let Some(blocks) = self.state.lock().index.space.take_untrimmed(is_idle) else { break };
            let (segments, (start, end)) = (self.disk.segments.clone(), (blocks.start, blocks.end));
            blocking(&*self.volume, move || segments.trim(start, end - start)).await?;
            self.state.lock().index.space.return_trimmed(blocks);
        }
        Ok(())
    }

    pub(super) fn measure_capacity(&self) -> store::Result<()> {
        let host_bytes =
            self.volume.free_bytes()?.saturating_sub(HOST_MARGIN_BYTES) / self.config.host_sharers.max(1);
        let size_bytes = self.volume.total_bytes()?.min(self.config.capacity_bytes);
        let mut state = self.state.lock();
        state.size_bytes = size_bytes;
        let on_host = state.index.space.used_blocks()
            + state.index.space.quarantined_blocks()
            + host_bytes / BLOCK_BYTES as u64;
        state.capacity_blocks = on_host.min(self.config.capacity_bytes / BLOCK_BYTES as u64);
        Ok(())
    }
}

impl State {
    /// Kept from ordinary writes, so that a full node can still repair and truncate.
    pub(super) fn reserve_blocks(&self) -> u64 {
        (self.capacity_blocks / 64).clamp(512, 65_536).min(self.capacity_blocks / 4)
    }

    pub(super) fn is_roomy(&self) -> bool {
        self.room_blocks(Room::Ordinary) >= AMPLE_BYTES / BLOCK_BYTES as u64
    }

    /// It shrinks as the node fills, so that the log is folded before its space is needed.
    pub(super) fn log_limit_blocks(&self) -> u64 {
        ((self.room_blocks(Room::Ordinary) + self.index.log.blocks()) / ROOM_FOR_EACH_LOGGED)
            .min(self.most_log_blocks)
    }

    /// All writes are logged until the log's last quarter, and ever fewer from there on.
    pub(super) fn log_share(&self) -> u8 {
        let (room, limit) = (self.room_blocks(Room::Log), self.log_limit_blocks());
        (4 * room * u64::from(u8::MAX) / limit.max(1)).try_into().unwrap_or(u8::MAX)
    }

    pub(super) fn room_blocks(&self, room: Room) -> u64 {
        let space = &self.index.space;
        let withheld = match room {
            Room::Log => return self.log_limit_blocks().saturating_sub(self.index.log.blocks()),
            Room::StandIn => {
                let kept = self.index.stand_ins.rows();
                return ((self.room_blocks(Room::Ordinary) + kept) / ROOM_FOR_EACH_LOGGED)
                    .saturating_sub(kept);
            }
            Room::Ordinary => self.reserve_blocks(),
            Room::None | Room::Reserve => 0,
        };
        let taken =
            space.used_blocks() + space.quarantined_blocks() + self.ordering.reserved_blocks() + withheld;
        self.capacity_blocks.saturating_sub(taken)
    }
}
