//! `stripefs fault`.

use anyhow::Result;
use stripefs_wire::node::{AdminOperation, Fault, FaultEffect};
use stripefs_wire::{Identity, node_calls};

use crate::cli::{FaultCommand, Schedule};
use crate::local::Cluster;
use crate::remote::Remote;

pub async fn run(cluster: &Cluster, command: FaultCommand) -> Result<()> {
    let remote = Remote::new(cluster, Identity::Admin)?;
    let send = async |node: u32, operation: AdminOperation| {
        remote.ask_node(remote.member(node).await?, operation).await
    };
    let add = async |Schedule { node, lasting, after }: &Schedule, effect| {
        send(*node, AdminOperation::AddFault(Fault { effect, after: *after, lasting: *lasting })).await
    };
    match command {
        FaultCommand::Slow { schedule, slowness } => {
            let bandwidth =
                slowness.bandwidth.map(|bytes_per_second| FaultEffect::Bandwidth { bytes_per_second });
            for effect in
                [slowness.factor.map(FaultEffect::Factor), bandwidth, slowness.seek.map(FaultEffect::Seek)]
                    .into_iter()
                    .flatten()
            {
                add(&schedule, effect).await?;
            }
        }
        FaultCommand::Stall(schedule) => add(&schedule, FaultEffect::Stall).await?,
        FaultCommand::Error(schedule) => add(&schedule, FaultEffect::Error).await?,
        FaultCommand::Corrupt { node, blocks } => {
            let blocks = remote.ask_node(remote.member(node).await?, node_calls::corrupt(blocks)).await?;
            println!("Damaged {blocks} blocks on node {node}.");
        }
        FaultCommand::Clear { node: Some(node) } => send(node, AdminOperation::ClearFaults).await?,
        FaultCommand::Clear { node: None } => {
            // A node that is not running has no faults.
            remote.refresh().await;
            for node in remote.members() {
                if remote.node_status(node).await.is_ok() {
                    send(node.0, AdminOperation::ClearFaults).await?;
                }
            }
        }
    }
    Ok(())
}
