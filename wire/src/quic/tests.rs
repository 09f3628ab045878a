use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tempfile::TempDir;

use super::*;
use crate::authority::Authority;
use crate::credentials::Credentials;
use crate::{
    CallError, Caller, ClusterId, Frame, FrameError, Identity, NodeId, Peer, Serial, Service, Transport,
};

const NODE: Identity = Identity::Node(NodeId(0));

/// Returns the bulk, under a header that names the caller.
struct Echo;

impl Service for Echo {
    fn handle(
        self: Arc<Self>,
        caller: Caller,
        request: Frame,
    ) -> BoxFuture<'static, Result<Frame, FrameError>> {
        Box::pin(async move { Ok(Frame { header: caller.identity.to_string().into(), ..request }) })
    }

    fn is_revoked(&self, _: Serial) -> bool {
        false
    }
}

fn cluster() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    Authority::create(folder.path(), ClusterId(1))
        .unwrap()
        .issue(folder.path(), &[NODE, Identity::Client], "test")
        .unwrap();
    folder
}

fn serve(cluster: &TempDir) -> Peer {
    let credentials = Credentials::load(cluster.path(), NODE).unwrap();
    let server = QuicServer::bind("127.0.0.1:0".parse().unwrap(), credentials).unwrap();
    let address = server.address().unwrap().to_string();
    tokio::spawn(async move { server.serve(Arc::new(Echo)).await });
    Peer { address, identity: NODE }
}

fn client(cluster: &TempDir, version: u32) -> QuicClient {
    QuicClient::speaking(Credentials::load(cluster.path(), Identity::Client).unwrap(), version).unwrap()
}

async fn send(client: &QuicClient, peer: &Peer, bulk_bytes: usize) -> Result<Frame, CallError> {
    let request = Frame { header: "x".into(), bulk: vec![vec![7; bulk_bytes].into()] };
    tokio::time::timeout(Duration::from_secs(60), client.exchange(peer, request)).await.unwrap()
}

#[tokio::test]
async fn a_member_is_served_and_an_oversized_message_is_not() {
    let cluster = cluster();
    let (peer, client) = (serve(&cluster), client(&cluster, PROTOCOL_VERSION));
    assert!(send(&client, &peer, Frame::MAX_BULK_BYTES + 1).await.is_err());
    let reply = send(&client, &peer, Frame::MAX_BULK_BYTES).await.unwrap();
    assert_eq!(reply.header, "client");
    assert_eq!(reply.bulk.concat(), vec![7; Frame::MAX_BULK_BYTES]);
}

#[tokio::test]
async fn a_certificate_from_another_cluster_is_refused() {
    let (ours, theirs) = (cluster(), cluster());
    // The stranger trusts our authority, so it is the server that must refuse.
    std::fs::copy(ours.path().join("ca.pem"), theirs.path().join("ca.pem")).unwrap();
    let result = send(&client(&theirs, PROTOCOL_VERSION), &serve(&ours), 1).await;
    assert!(matches!(result, Err(CallError::Untrusted(_))), "{result:?}");
}

#[tokio::test]
async fn a_server_cannot_pose_as_another() {
    let cluster = cluster();
    let peer = Peer { identity: Identity::Meta, ..serve(&cluster) };
    assert!(matches!(
        send(&client(&cluster, PROTOCOL_VERSION), &peer, 1).await,
        Err(CallError::Untrusted(_))
    ));
}

#[tokio::test]
async fn another_protocol_version_is_refused() {
    let cluster = cluster();
    let result = send(&client(&cluster, PROTOCOL_VERSION + 1), &serve(&cluster), 1).await;
    assert_eq!(result.unwrap_err(), CallError::Version);
}

#[tokio::test]
async fn a_revoked_server_is_refused_until_it_has_been_renewed() {
    let cluster = cluster();
    let (peer, client) = (serve(&cluster), client(&cluster, PROTOCOL_VERSION));
    let authority = Authority::open(cluster.path(), ClusterId(1)).unwrap();
    send(&client, &peer, 1).await.unwrap();
    client.revoke(&[authority.issued().unwrap()[0].serial]);
    assert!(matches!(send(&client, &peer, 1).await, Err(CallError::Untrusted(_))));
    authority.issue(cluster.path(), &[NODE], "test").unwrap();
    send(&client, &peer, 1).await.unwrap();
}

#[tokio::test]
async fn of_several_addresses_the_one_that_serves_is_used() {
    let cluster = cluster();
    let standby =
        QuicServer::bind("127.0.0.1:0".parse().unwrap(), Credentials::load(cluster.path(), NODE).unwrap())
            .unwrap();
    let address = format!("{},{}", standby.address().unwrap(), serve(&cluster).address);
    tokio::spawn(async move { standby.stand_by().await });
    send(&client(&cluster, PROTOCOL_VERSION), &Peer { address, identity: NODE }, 1).await.unwrap();
}

/// Each of many calls at once gets its own reply, whether it is cut into packets or shares one.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn calls_of_all_sizes_at_once_are_kept_apart() {
    let cluster = cluster();
    let (peer, client) = (serve(&cluster), Arc::new(client(&cluster, PROTOCOL_VERSION)));
    let mut calls = tokio::task::JoinSet::new();
    for number in 0..400 {
        let (peer, client, bytes) = (peer.clone(), client.clone(), (1 << (number % 20)) - 1 + number / 20);
        calls
            .spawn(async move { assert_eq!(send(&client, &peer, bytes).await.unwrap().bulk_bytes(), bytes) });
    }
    calls.join_all().await;
}

#[tokio::test]
async fn calls_that_are_given_up_do_not_use_up_the_connection() {
    let cluster = cluster();
    let (peer, client) = (serve(&cluster), client(&cluster, PROTOCOL_VERSION));
    for round in 0..settings::MAX_STREAMS / 100 + 2 {
        send(&client, &peer, 1).await.unwrap();
        let mut calls = Vec::from_iter((0..100).map(|_| Box::pin(send(&client, &peer, 100))));
        assert!(calls.iter_mut().all(|call| call.now_or_never().is_none()));
        // Some are given up only once the server has them.
        for _ in 0..round % 4 {
            tokio::task::yield_now().await;
        }
    }
    let calls = (0..settings::MAX_STREAMS + 1).map(|_| send(&client, &peer, 1));
    assert!(futures_util::future::join_all(calls).await.iter().all(Result::is_ok));
}

#[tokio::test]
async fn a_server_that_closes_says_so() {
    let cluster = cluster();
    let credentials = Credentials::load(cluster.path(), NODE).unwrap();
    let server = QuicServer::bind("127.0.0.1:0".parse().unwrap(), credentials).unwrap();
    let peer = Peer { address: server.address().unwrap().to_string(), identity: NODE };
    let client = client(&cluster, PROTOCOL_VERSION);
    let calls = async {
        send(&client, &peer, 1).await.unwrap();
        server.close();
        send(&client, &peer, 1).await.unwrap_err().to_string()
    };
    let ((), error) = tokio::join!(server.serve(Arc::new(Echo)), calls);
    assert!(error.contains("stopping"), "{error}");
}

#[test]
fn keys_are_private() {
    let cluster = cluster();
    for key in ["ca.key", "client.key", "node-0.key"] {
        assert_eq!(cluster.path().join(key).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}
