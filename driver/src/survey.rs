//! Finding where a file has data, without reading it.

use std::ops::Range;
use std::sync::Arc;

use futures_util::future::join_all;
use stripefs_wire::block::{MAX_REQUEST_ROWS, Rows};
use stripefs_wire::map::{ClusterMap, NodeState};
use stripefs_wire::node::Access;
use stripefs_wire::{NodeId, node_calls};

use crate::failure::Failure;
use crate::file::File;
use crate::links::Links;
use crate::retry::Retries;
use crate::row_locks::RowLocks;
use crate::trust::Trust;
use crate::{Error, Result};

/// Enough extents to get past a whole stripe, however finely it is cut.
const EXTENTS_PER_PAGE: u32 = 2 * MAX_REQUEST_ROWS as u32;

/// Before `surveyed_to`, every byte outside `ranges` is in a hole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Occupancy {
    /// In order, and apart from each other.
    pub ranges: Vec<Range<u64>>,
    pub surveyed_to: u64,
}

impl Occupancy {
    pub(crate) fn overlaps(&self, range: &Range<u64>) -> bool {
        self.ranges
            .get(self.ranges.partition_point(|held| held.end <= range.start))
            .is_some_and(|held| held.start < range.end)
    }
}

/// One page of what a file's nodes hold. It covers whole stripes.
pub struct Holdings {
    /// By slot; `None` where the node was not asked.
    slots: Vec<Option<Vec<Rows>>>,
    pub end_row: u64,
}

impl Holdings {
    /// The rows in which any node holds something, cut at the edges of stripes.
    pub fn bands(&self, file: &File) -> Vec<Rows> {
        let held = Rows::union(self.slots.iter().flatten().flatten().copied().collect());
        held.into_iter().flat_map(|rows| file.layout.by_stripe(rows)).collect()
    }
}

pub(crate) struct Surveyor {
    pub links: Arc<Links>,
    pub retries: Arc<Retries>,
    pub locks: Arc<RowLocks>,
    pub trust: Arc<Trust>,
}

impl Surveyor {
    pub async fn survey(&self, file: &File, range: Range<u64>) -> Result<Occupancy> {
        let layout = file.layout;
        let holdings = self.holdings(file, layout.rows_around(&range)).await?;
        let mut held = Vec::new();
        for (slot, ranges) in holdings.slots.iter().enumerate() {
            for rows in ranges.iter().flatten().flat_map(|rows| layout.by_stripe(*rows)) {
                let slot_of = |position| layout.slot(layout.stripe_of(rows.start), position);
                let holds_checks = layout.check_positions().iter().any(|position| slot_of(position) == slot);
                // A check block is all there is to go by for data whose node is away.
                let is_shown = |position: &usize| {
                    slot_of(*position) == slot || holds_checks && holdings.slots[slot_of(*position)].is_none()
                };
                let bytes = layout
                    .data_positions()
                    .iter()
                    .filter(is_shown)
                    .map(|position| layout.bytes_of(rows, position));
                held.extend(
                    bytes.map(|bytes| Rows::new(bytes.start.max(range.start), bytes.end.min(range.end))),
                );
            }
        }
        held.retain(|bytes| !bytes.is_empty());
        let ranges = Rows::union(held).into_iter().map(|bytes| bytes.start..bytes.end).collect();
        Ok(Occupancy {
            ranges,
            surveyed_to: range.end.min(layout.stripe_of(holdings.end_row) * layout.stripe_bytes()),
        })
    }

    /// The ranges of every page below `size`.
    pub async fn survey_all(&self, file: &File, size: u64) -> Result<Vec<Range<u64>>> {
        let (mut offset, mut ranges) = (0, Vec::new());
        while offset < size {
            let occupancy = self.survey(file, offset..size).await?;
            offset = occupancy.surveyed_to;
            ranges.extend(occupancy.ranges);
        }
        Ok(ranges)
    }

    pub async fn fence(&self, file: &File) -> Result<()> {
        self.holdings(file, file.layout.rows_of(0)).await.map(drop)
    }

    /// Asks enough of the file's nodes to account for every stripe.
    pub async fn holdings(&self, file: &File, rows: Rows) -> Result<Holdings> {
        let mut retry = self.retries.begin();
        // A punch of ours that is still under way must not pass for a hole.
        let _lock = self.locks.lock(file.object, rows, false).await;
        loop {
            let lease = retry.lease_for(file).await?;
            let slots =
                file.slots(&lease.map).ok_or(Error::Protocol("the file's group is not in the map".into()))?;
            let state = |node| lease.map.presence(node, file.layout.spare_units()).state;
            let is_usable =
                |node: NodeId| state(node).is_readable() && !self.links.is_suspected(&lease.map, node);
            if !slots.iter().all(|node| is_usable(*node))
                && !file.layout.survives(|slot| !is_usable(slots[slot]))
            {
                match file.layout.survives(|slot| state(slots[slot]) == NodeState::Down) {
                    true => retry.await_news(&lease).await?,
                    false => retry.await_nodes(&lease).await?,
                }
                continue;
            }
            match self
                .ask_holdings(
                    &lease.map,
                    file,
                    rows,
                    slots.iter().map(|node| is_usable(*node).then_some(*node)).collect(),
                )
                .await
            {
                Ok(holdings) => return Ok(holdings),
                Err(failure) => retry.pause(&lease, &[failure]).await?,
            }
        }
    }

    /// `rows` are whole stripes. `nodes` has the node to ask for each slot, if any.
    pub async fn ask_holdings(
        &self,
        map: &ClusterMap,
        file: &File,
        rows: Rows,
        nodes: Vec<Option<NodeId>>,
    ) -> std::result::Result<Holdings, Failure> {
        let ask = async |node: Option<NodeId>| {
            let Some(node) = node else { return Ok((None, rows.end)) };
            let access = Access {
                object: file.object,
                rows,
                timestamp: self.trust.trusted_after(),
                annotation: file.annotation,
            };
            let survey = node_calls::survey(access, EXTENTS_PER_PAGE);
            let surveyed = self.links.call(map, node, file.layout.spare_units(), survey).await;
            surveyed.map(|(ranges, surveyed_to)| (Some(ranges), surveyed_to))
        };
        let answers: Vec<_> =
            join_all(nodes.into_iter().map(ask)).await.into_iter().collect::<std::result::Result<_, _>>()?;
        let reached = answers.iter().map(|(_, surveyed_to)| *surveyed_to).fold(rows.end, Ord::min);
        let page = Rows::new(rows.start, file.layout.rows_of(file.layout.stripe_of(reached)).start);
        if page.is_empty() && !rows.is_empty() {
            return Err(Failure::Fatal(Error::Protocol("a survey made no progress".into())));
        }
        let clip = |ranges: Vec<Rows>| {
            ranges.into_iter().map(|held| held.intersect(page)).filter(|held| !held.is_empty()).collect()
        };
        Ok(Holdings {
            slots: answers.into_iter().map(|(ranges, _)| ranges.map(clip)).collect(),
            end_row: page.end,
        })
    }
}
