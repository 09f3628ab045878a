//! The requests with which an administrator changes the cluster record.

use stripefs_wire::block::MAX_POSITIONS;
use stripefs_wire::meta::{MetaAnswer, MetaOperation, MetaReply, Time};

use crate::{Cluster, invalid};

pub fn change(cluster: &mut Cluster, operation: MetaOperation, now: Time) -> MetaReply {
    match operation {
        MetaOperation::AddNode(address) => return cluster.add_node(address).map(MetaAnswer::Node),
        MetaOperation::Replace { node, force } => cluster.replace(node, force)?,
        MetaOperation::SetAddress(node, address) => cluster.set_address(node, address)?,
        MetaOperation::SetDuty(node, duty) => cluster.set_duty(node, duty)?,
        MetaOperation::Revoke(certificates) => cluster.revoke(certificates)?,
        MetaOperation::Maintain(nodes, time) => cluster.maintain(&nodes, time, now)?,
        MetaOperation::SetRacks(racks) => cluster.set_racks(racks)?,
        MetaOperation::SetFloor(floor)
            if usize::from(floor) >= cluster.map.serving().count().min(MAX_POSITIONS) =>
        {
            return Err(invalid(format!("no layout on these nodes can lose {floor} of them")));
        }
        MetaOperation::SetFloor(floor) => cluster.floor = floor,
        _ => return Err(invalid("that does not change the cluster record")),
    }
    Ok(MetaAnswer::Done)
}
