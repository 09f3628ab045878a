//! Status, and the requests that only the healer and administrators may make.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use stripefs_kv::disk::blocking;
use stripefs_wire::block::{BLOCK_BYTES, Rows};
use stripefs_wire::label::ObjectFacts;
use stripefs_wire::map::Roster;
use stripefs_wire::marks::Mark;
use stripefs_wire::node::{
    AdminOperation, Answer, CacheStatus, MAX_LIST_ENTRIES, NodeStatus, Refusal, Route, Settled, Unsettled,
};
use stripefs_wire::{Epoch, NodeId, ObjectId};
use tokio::time::{Instant, timeout_at};

use super::{Node, Outcome, State};
use crate::ordering::Decision;
use crate::store::{self, Backups, Facts, Held, Index, Shelf, StandIns};

/// A live writer settles its writes well within this.
const ABANDONED_AFTER: Duration = Duration::from_secs(10);
/// Enough to go round the nodes of a wide layout.
const SAMPLED_EXTENTS: usize = 32;
/// Bounds the work and memory of one transaction.
pub(super) const EXTENTS_PER_REQUEST: usize = 2048;

fn describe_objects(index: &Index, txn: &store::Txn, after: ObjectId) -> store::Result<Vec<ObjectFacts>> {
    let describe = |object| {
        let (label, writer) =
            (Facts::stored_label(txn, object)?, Facts::stored_lock_session(txn, object)?.exclusive);
        Ok(ObjectFacts { object, label, writer })
    };
    let objects =
        BTreeSet::from_iter([index.objects(txn, after)?, Facts::labelled_objects(txn, after)?].concat());
    objects.into_iter().take(MAX_LIST_ENTRIES).map(describe).collect()
}

impl Node {
    pub(super) fn status(&self, seen: Option<Mark>) -> NodeStatus {
        let (mut state, now) = (self.state.lock(), Instant::now());
        // If the store cannot tell, it has failed, and the status says so.
        let is_rewound = self.is_rewound(&mut state, seen) == Ok(true);
        let (local_bytes, global_bytes) = state.index.cache.split();
        let faults = self.disk.model.lock().active_faults(now).collect();
        let complaints = state.complaints.clone().filter(|spell| now < spell.end);
        NodeStatus {
            boot: state.record.boot,
            epoch: state.epoch,
            failure: state.failure.clone().or_else(|| self.disk.trouble()),
            capacity_bytes: (state.capacity_blocks - state.reserve_blocks()) * BLOCK_BYTES as u64,
            size_bytes: state.size_bytes,
            used_bytes: state.index.space.used_blocks() * BLOCK_BYTES as u64,
            perceived_bandwidth: self.disk.perceived_bandwidth(),
            slowness: state.gossip.own().slowness,
            seems_slow: complaints.is_some(),
            slow_for: state.slow_since.map(|since| now - since).unwrap_or_default(),
            seemed_slow_for: complaints.map(|spell| now - spell.start).unwrap_or_default(),
            cache: CacheStatus { local_bytes, global_bytes, ..state.cache_counts },
            served: state.served,
            queued_bytes: state.credits.queued_bytes(),
            faults,
            unsettled_writes: state.index.unsettled_count() as u64,
            has_abandoned_writes: !state.index.list_unsettled(None, ABANDONED_AFTER, now).is_empty(),
            stale_rows: state.index.stale_rows(),
            missed_by: state.index.missed_by(),
            client_requests: state.client_requests,
            repaired_blocks: state.repaired_blocks,
            roster_version: self.roster.get().version,
            mark: self.own_mark(&state),
            is_rewound,
            metadata_mark: state.marks.peers.as_ref().map(|peers| peers.metadata),
            shelved_bytes: state.index.shelf.rows() * BLOCK_BYTES as u64,
            logged_bytes: state.index.log.blocks() * BLOCK_BYTES as u64,
            log_limit_bytes: state.log_limit_blocks() * BLOCK_BYTES as u64,
            stand_in_bytes: state.index.stand_ins.rows() * BLOCK_BYTES as u64,
            stands_in_for: state.index.stand_ins.nodes(),
            ages_holes: state.index.ages_holes,
            version: env!("CARGO_PKG_VERSION").into(),
        }
    }

    pub(super) async fn administer(&self, route: Route, operation: AdminOperation) -> Outcome {
        let transact = |work: &mut dyn FnMut(&mut Index, &mut store::Txn) -> store::Result<Answer>| {
            self.transact(&mut self.state.lock(), work)
        };
        match operation {
            AdminOperation::ListUnsettled { after, only_abandoned } => {
                let min_age = if only_abandoned { ABANDONED_AFTER } else { Duration::ZERO };
                self.when_drained(route, |state, now| {
                    Ok(Answer::Unsettled(state.index.list_unsettled(after, min_age, now)))
                })
                .await
            }
            AdminOperation::ListChanges { after } => {
                let list = |state: &mut State, now| {
                    let (written, cursor) = state.changes.list(after, now).ok_or(Refusal::Expired)?;
                    Ok(Answer::Changes { written, cursor })
                };
                self.when_drained(route, list).await
            }
            AdminOperation::RaiseLowWater(timestamp) => {
                self.cover_with_ceiling(timestamp).await?;
                let mut state = self.state.lock();
                state.ordering.raise_low_water(timestamp);
                state.newest_nanos = state.newest_nanos.max(timestamp.nanos);
                Ok(Answer::Done)
            }
            AdminOperation::SetRoster(roster) => self.set_roster(roster).await,
            AdminOperation::GetRoster => Ok(Answer::Roster(Roster::clone(&self.roster.get()))),
            AdminOperation::ListMissed { node, after } => {
                transact(&mut |_, txn| Index::list_missed(txn, node, after).map(Answer::Missed))
            }
            AdminOperation::ListLogged { after } => {
                transact(&mut |index, _| Ok(Answer::Rows(index.log.list_secured(after))))
            }
            AdminOperation::ListStale { after } => {
                transact(&mut |_, txn| Index::list_stale(txn, after).map(Answer::Rows))
            }
            AdminOperation::Mark { doubted, stale } => self.mark(&doubted, &stale).await,
            AdminOperation::ForgetMissed(records) => transact(&mut |index, txn| {
                records.iter().try_for_each(|missed| index.forget_missed(txn, missed)).map(|()| Answer::Done)
            }),
            AdminOperation::StandDown { node, before } => self.stand_down(node, before).await,
            AdminOperation::StopAgeingHoles => {
                let mut state = self.state.lock();
                state.check_epoch(route)?;
                state.index.ages_holes = false;
                Ok(Answer::Done)
            }
            AdminOperation::Delete(objects) => {
                let answer = {
                    let (mut state, mut budget) = (self.state.lock(), EXTENTS_PER_REQUEST);
                    // Under a later map, these objects may have been moved here.
                    state.check_epoch(route)?;
                    if objects.iter().filter(|range| state.ordering.revoke(range)).count() > 0 {
                        return Err(Refusal::Busy);
                    }
                    self.transact(&mut state, |index, txn| {
                        objects.iter().try_for_each(|range| index.delete(txn, range, &mut budget))?;
                        Ok(Answer::Step { more: budget == 0 })
                    })?
                };
                self.sync().await.map(|()| answer)
            }
            AdminOperation::ListObjects { after } => {
                transact(&mut |index, txn| index.objects(txn, after).map(Answer::Objects))
            }
            AdminOperation::DescribeObjects { after } => {
                transact(&mut |index, txn| describe_objects(index, txn, after).map(Answer::Facts))
            }
            AdminOperation::Sample(object) => transact(&mut |index, txn| {
                let extents = index.first_and_last(txn, object, SAMPLED_EXTENTS)?;
                store::take_samples(&self.disk.segments, object, &extents).map(Answer::Samples)
            }),
            AdminOperation::Remember(peers) => self.remember(peers).await,
            AdminOperation::GetMarks => Ok(Answer::Marks(self.state.lock().marks.peers.clone())),
            AdminOperation::StartOver(order) => {
                let step =
                    |state: &mut State, _| self.start_over(state, order).map(|more| Answer::Step { more });
                let answer = self.when_drained(route, step).await?;
                self.sync().await.map(|()| answer)
            }
            AdminOperation::Shelve(object) => {
                self.transact_durably(|index, txn| {
                    let mut budget = EXTENTS_PER_REQUEST;
                    index.shelve(txn, &(object..ObjectId(object.0 + 1)), &mut budget)?;
                    Ok(Answer::Step { more: budget == 0 })
                })
                .await
            }
            AdminOperation::ListShelved { after } => {
                transact(&mut |_, txn| Shelf::list(txn, after).map(Answer::Rows))
            }
            AdminOperation::DropShelved(listed) => {
                self.transact_durably(|index, txn| {
                    listed.iter().try_for_each(|(object, rows)| index.drop_shelved(txn, *object, *rows))?;
                    Ok(Answer::Done)
                })
                .await
            }
            AdminOperation::Unshelve(listed) => self.unshelve(&listed, Held::Missing).await,
            AdminOperation::Reinstate(listed) => self.unshelve(&listed, Held::Hole).await,
            AdminOperation::AppendChanges { id, offset, bytes } => {
                self.with_backups(move |backups| {
                    backups.append_changes(id, offset, &bytes).map(|()| Answer::Done)
                })
                .await
            }
            AdminOperation::GetChanges { id, offset } => {
                self.with_backups(move |backups| backups.get_changes(id, offset).map(Answer::Bytes)).await
            }
            AdminOperation::PutBackup { id, offset, bytes, is_last } => {
                self.with_backups(move |backups| {
                    backups.put(id, offset, &bytes, is_last).map(|()| Answer::Done)
                })
                .await
            }
            AdminOperation::ListBackups => {
                self.with_backups(|backups| backups.list().map(Answer::Backups)).await
            }
            AdminOperation::GetBackup { id, offset } => {
                self.with_backups(move |backups| backups.get(id, offset).map(Answer::Bytes)).await
            }
            AdminOperation::AddFault(fault) => {
                let added = self.disk.model.lock().add_fault(fault, Instant::now());
                added.map(|()| Answer::Done).map_err(|reason| Refusal::Invalid(reason.into()))
            }
            AdminOperation::ClearFaults => {
                self.disk.model.lock().clear_faults();
                Ok(Answer::Done)
            }
            AdminOperation::Corrupt { blocks } => self.corrupt(blocks),
        }
    }

    async fn transact_durably(
        &self,
        work: impl FnOnce(&mut Index, &mut store::Txn) -> store::Result<Answer>,
    ) -> Outcome {
        let answer = self.transact(&mut self.state.lock(), work)?;
        self.sync().await.map(|()| answer)
    }

    async fn stand_down(&self, node: NodeId, before: Epoch) -> Outcome {
        let mut unread = StandIns::everything();
        let mut free_page = |index: &mut Index, txn: &mut store::Txn| {
            let taken = index.stand_ins.take_page(txn, &mut unread, (node, before))?;
            taken.map(|spares| index.discard_spares(txn, spares)).transpose()
        };
        loop {
            let freed = self.transact(&mut self.state.lock(), &mut free_page)?;
            if freed.is_none() {
                return Ok(Answer::Done);
            }
            self.sync().await?;
        }
    }

    async fn unshelve(&self, listed: &[(ObjectId, Rows)], in_place_of: Held) -> Outcome {
        self.transact_durably(|index, txn| {
            listed.iter().try_for_each(|(object, rows)| index.unshelve(txn, *object, *rows, &in_place_of))?;
            Ok(Answer::Done)
        })
        .await
    }

    /// Backups have files of their own, so a failure here says nothing of the store.
    async fn with_backups(
        &self,
        work: impl FnOnce(&Backups) -> store::Result<Answer> + Send + 'static,
    ) -> Outcome {
        let backups = self.backups.clone();
        blocking(&*self.volume, move || work(&backups)).await.map_err(|error| {
            tracing::warn!("Cannot store or read a metadata backup: {error}.");
            Refusal::Invalid(error.to_string())
        })
    }

    async fn set_roster(&self, roster: Roster) -> Outcome {
        {
            let mut state = self.state.lock();
            if roster.version > self.roster.get().version {
                self.transact(&mut state, |_, txn| {
                    store::save_roster(txn, &roster);
                    Ok(())
                })?;
                state.gossip.set_node_count(roster.addresses.len() as u32);
                self.roster.set(Arc::new(roster));
            }
        }
        self.sync().await.map(|()| Answer::Done)
    }

    /// Answers once no write from before the route's epoch can still land.
    async fn when_drained(
        &self,
        route: Route,
        answer: impl FnOnce(&mut State, Instant) -> Outcome,
    ) -> Outcome {
        loop {
            let promise_ended = self.promise_ended.notified();
            let until = {
                let (mut state, now) = (self.state.lock(), Instant::now());
                state.check_health()?;
                match state.ordering.drain_before(route.epoch, now) {
                    Decision::Wait(until) => until,
                    Decision::Go | Decision::Late(_) => return answer(&mut state, now),
                }
            };
            let _expired_or_ended = timeout_at(until, promise_ended).await;
        }
    }

    async fn mark(&self, doubted: &[Unsettled], stale: &[Settled]) -> Outcome {
        let doubts = doubted.iter().map(Unsettled::place);
        let all: Vec<Settled> = doubts.chain(stale.iter().copied()).collect();
        self.cover_with_ceiling(all.iter().map(|write| write.timestamp).max().unwrap_or_default()).await?;
        {
            let mut state = self.state.lock();
            // A mark is a version, and whatever replaces it must come later.
            all.iter().for_each(|write| state.ordering.mark(write.object, write.rows, write.timestamp, true));
            self.transact(&mut state, |index, txn| {
                stale.iter().try_for_each(|write| index.mark_stale(txn, *write))?;
                doubted.iter().try_for_each(|write| index.mark_doubted(txn, write))
            })?;
        }
        self.sync().await.map(|()| Answer::Done)
    }

    /// Damages one block in each of some extents, spread over the store.
    fn corrupt(&self, blocks: u32) -> Outcome {
        self.transact(&mut self.state.lock(), |index, txn| {
            let extents = index.sample(txn)?;
            let stride = (extents.len() / (blocks as usize).max(1)).max(1);
            let mut corrupted = 0;
            for (object, extent) in extents.iter().step_by(stride).take(blocks as usize) {
                let Some(addresses) = extent.addresses() else { continue };
                let mut block = [0; BLOCK_BYTES];
                self.disk.segments.read(addresses.start, &mut block)?;
                block[0] = block[0].wrapping_add(1);
                self.disk.segments.write(addresses.start, &block)?;
                // Or a restart would undo the damage.
                index.copies.drop_all(txn, &self.disk.segments)?;
                index.cache.evict(extent.name(*object));
                corrupted += 1;
            }
            Ok(Answer::Corrupted { blocks: corrupted })
        })
    }
}
