//! `stripefs fault`.

use anyhow::Result;
use stripefs_wire::Identity;
use stripefs_wire::node::{AdminOperation, Answer, Fault, FaultEffect, Operation};

use crate::cli::{FaultCommand, Schedule};
use crate::local::Cluster;
use crate::remote::Remote;

pub async fn run(cluster: &Cluster, command: FaultCommand) -> Result<()> {
    let remote = Remote::new(cluster, Identity::Admin)?;
    let send = async |node: u32, operation| {
        remote.ask_node(remote.member(node).await?, Operation::Admin(operation)).await
    };
    let add = async |Schedule { node, lasting, after }: &Schedule, effect| {
        send(*node, AdminOperation::AddFault(Fault { effect, after: *after, lasting: *lasting }))
            .await
            .map(drop)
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
            if let Answer::Corrupted { blocks } = send(node, AdminOperation::Corrupt { blocks }).await? {
                println!("Damaged {blocks} blocks on node {node}.");
            }
        }
        FaultCommand::Clear { node: Some(node) } => {
            send(node, AdminOperation::ClearFaults).await.map(drop)?
        }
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
