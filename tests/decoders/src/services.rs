//! A real node and a real metadata service, answering an admin. Each part of the input is a request.

use std::sync::Arc;
use std::time::Duration;

use stripefs_kv::disk::SimulatedVolume;
use stripefs_wire::meta::{MetaError, MetaReply, MetaRequest};
use stripefs_wire::node::{NodeReply, NodeRequest};
use stripefs_wire::{Caller, Frame, Identity, Message, Service};

use crate::volumes::{NEW_META, NEW_NODE};
use crate::{input, samples};

/// A request may wait for good, as on a stalled disk. The time is virtual.
const PATIENCE: Duration = Duration::from_secs(60);

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(work)
}

async fn ask<Reply: Message>(service: Arc<dyn Service>, request: Frame) -> Option<Reply> {
    let is_from_a_peer = NodeRequest::from_frame(request.clone())
        .is_ok_and(|request| matches!(request.operation, stripefs_wire::node::Operation::Peer(_)));
    let identity = if is_from_a_peer { Identity::Node(stripefs_wire::NodeId(1)) } else { Identity::Admin };
    let handling = tokio::spawn(service.handle(Caller { identity, connection: 0 }, request));
    let reply = tokio::time::timeout(PATIENCE, handling).await.ok()?.ok()?.ok()?;
    Some(Reply::from_frame(reply).expect("a service's reply decodes"))
}

/// The replies, and whether the store is healthy after them. `None` if the node does not start.
pub fn node_replies(volume: &SimulatedVolume, script: &[u8]) -> Option<(Vec<Option<NodeReply>>, bool)> {
    block_on(async {
        let (node, mut replies) = (samples::open_node(volume).await?, Vec::new());
        for header in input::parts(script) {
            replies.push(ask(node.clone(), input::frame::<NodeRequest>(header)).await);
        }
        Some((replies, node.stop().await.is_ok()))
    })
}

pub fn meta_replies(volume: &SimulatedVolume, script: &[u8]) -> Option<Vec<Option<MetaReply>>> {
    block_on(async {
        let (meta, mut replies) = (samples::open_meta(volume).await?, Vec::new());
        for header in input::parts(script) {
            replies.push(ask(meta.clone(), input::frame::<MetaRequest>(header)).await);
        }
        Some(replies)
    })
}

fn all_granted_by_node(replies: &[Option<NodeReply>]) -> bool {
    replies.iter().all(|reply| matches!(reply, Some(NodeReply { result: Ok(_), .. })))
}

fn all_granted_by_meta(replies: &[Option<MetaReply>]) -> bool {
    replies.iter().all(|reply| matches!(reply, Some(Ok(_))))
}

/// Whether a node starts on `volume` and grants every request.
pub fn ask_node(volume: &SimulatedVolume, script: &[u8]) -> bool {
    node_replies(volume, script).is_some_and(|(replies, _)| all_granted_by_node(&replies))
}

pub fn ask_meta(volume: &SimulatedVolume, script: &[u8]) -> bool {
    meta_replies(volume, script).is_some_and(|replies| all_granted_by_meta(&replies))
}

pub fn node(input: &[u8]) -> bool {
    let volume = NEW_NODE.copy();
    let (replies, is_healthy) = node_replies(&volume, input).expect("a new node starts");
    assert!(is_healthy, "requests made the store fail");
    assert!(block_on(samples::open_node(&volume.kill_process())).is_some(), "the node does not start again");
    all_granted_by_node(&replies)
}

pub fn meta(input: &[u8]) -> bool {
    let volume = NEW_META.copy();
    let replies = meta_replies(&volume, input).expect("a new service starts");
    let is_failure = |reply: &&MetaReply| matches!(reply, Err(MetaError::Storage(_)));
    assert_eq!(replies.iter().flatten().find(is_failure), None, "requests made the store fail");
    assert!(
        block_on(samples::open_meta(&volume.kill_process())).is_some(),
        "the service does not start again"
    );
    all_granted_by_meta(&replies)
}
