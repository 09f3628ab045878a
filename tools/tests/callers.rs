//! What real servers do with a caller that oversteps its role, or floods them.

use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_wire::credentials::Credentials;
use stripefs_wire::map::Duty;
use stripefs_wire::masking::PeerOperation;
use stripefs_wire::meta::{MetaError, MetaOperation, MetaReply, MetaRequest, SessionKind};
use stripefs_wire::node::{AdminOperation, Fault, FaultEffect, NodeReply, NodeRequest, Operation, Refusal};
use stripefs_wire::quic::{QuicClient, QuicServer};
use stripefs_wire::{CallError, Frame, Identity, NodeId, Peer, SessionId, Transport, call};

const PATIENCE: Duration = Duration::from_secs(60);
const NODE: Identity = Identity::Node(NodeId(0));

/// A metadata service and one node. The folder `other` has a second client's credentials.
struct Servers {
    home: tempfile::TempDir,
    processes: Vec<Child>,
    meta: Peer,
    node: Peer,
}

impl Servers {
    fn start() -> Self {
        let sockets = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let [meta, node] = sockets.map(|socket| socket.local_addr().unwrap().to_string());
        let (meta, node) =
            (Peer { address: meta, identity: Identity::Meta }, Peer { address: node, identity: NODE });
        let mut servers = Self { home: tempfile::tempdir().unwrap(), processes: Vec::new(), meta, node };
        let (meta, node) = (servers.meta.address.clone(), servers.node.address.clone());
        servers.run(&format!("init --nodes {node} --meta-hosts {meta} --layout raid0"));
        servers.run("credentials issue cluster --node 0");
        servers.run("credentials issue other --client");
        for arguments in [format!("meta --listen {meta}"), format!("nasd --listen {node}")] {
            servers.processes.push(servers.command(&arguments).stderr(Stdio::null()).spawn().unwrap());
        }
        servers.run("wait");
        servers
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_stripefs"));
        command.args(arguments.split(' ')).args(["--cluster", "cluster"]).current_dir(&self.home);
        command
    }

    fn run(&self, arguments: &str) {
        let output = self.command(arguments).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }

    fn credentials(&self, folder: &str) -> PathBuf {
        self.home.path().join(folder).join("credentials")
    }

    fn caller(&self, folder: &str, identity: Identity) -> QuicClient {
        QuicClient::new(Credentials::load(&self.credentials(folder), identity).unwrap()).unwrap()
    }

    async fn ask_meta(&self, caller: &QuicClient, operation: MetaOperation) -> Result<MetaReply, CallError> {
        call(caller, &self.meta, &mut MetaRequest::new(SessionId(0), operation), PATIENCE).await
    }

    async fn ask_node(
        &self,
        caller: &QuicClient,
        operation: Operation,
    ) -> Result<Option<Refusal>, CallError> {
        let mut request = NodeRequest::from(operation);
        call(caller, &self.node, &mut request, PATIENCE).await.map(|reply: NodeReply| reply.result.err())
    }

    fn peak_mebibytes(&self) -> Vec<u64> {
        let peak = |process: &Child| {
            let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
            let field = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
            field.trim_end_matches("kB").trim().parse::<u64>().unwrap() >> 10
        };
        self.processes.iter().map(peak).collect()
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        self.processes
            .iter_mut()
            .for_each(|process| _ = process.kill().and_then(|()| process.wait()).unwrap());
    }
}

#[tokio::test]
async fn each_role_can_do_only_its_own_work() {
    let servers = Servers::start();
    let fault = Fault { effect: FaultEffect::Stall, after: Duration::ZERO, lasting: None };
    for role in [Identity::Client, NODE, Identity::Meta] {
        let caller = servers.caller("cluster", role);
        let mut of_meta = vec![
            MetaOperation::AddNode("elsewhere:1".into()),
            MetaOperation::SetAddress(NodeId(0), "elsewhere:1".into()),
            MetaOperation::SetDuty(NodeId(0), Duty::Draining),
            MetaOperation::Replace { node: NodeId(0), force: true },
            MetaOperation::Revoke(Vec::new()),
            MetaOperation::ListDamage(Default::default()),
            MetaOperation::NoteScrub,
            MetaOperation::Maintain(Vec::new(), Default::default()),
            MetaOperation::SetRacks(Default::default()),
            MetaOperation::SetFloor(0),
            MetaOperation::End(SessionId(1)),
        ];
        let mut of_node = vec![
            Operation::Admin(AdminOperation::AddFault(fault)),
            Operation::Admin(AdminOperation::Corrupt { blocks: 1 }),
        ];
        if role != Identity::Meta {
            of_meta.push(MetaOperation::Start(SessionKind::Healer));
            of_node.extend(
                [AdminOperation::SetRoster(Default::default()), AdminOperation::ListBackups]
                    .map(Operation::Admin),
            );
        }
        of_meta.push(if role == NODE {
            MetaOperation::Start(SessionKind::Mount)
        } else {
            MetaOperation::Enrol
        });
        of_node.push(if role == NODE {
            Operation::Notify
        } else {
            Operation::Peer(PeerOperation::Gossip(Vec::new()))
        });
        for operation in of_meta {
            assert_eq!(servers.ask_meta(&caller, operation).await, Ok(Err(MetaError::Forbidden)), "{role}");
        }
        for operation in of_node {
            assert_eq!(servers.ask_node(&caller, operation).await, Ok(Some(Refusal::Forbidden)), "{role}");
        }
    }

    let credentials = Credentials::load(&servers.credentials("other"), Identity::Client).unwrap();
    let impostor = QuicServer::bind("127.0.0.1:0".parse().unwrap(), credentials).unwrap();
    let peer = Peer { address: impostor.address().unwrap().to_string(), identity: NODE };
    tokio::spawn(async move { impostor.serve(std::sync::Arc::new(Silence)).await });
    let called = servers.caller("cluster", Identity::Client).exchange(&peer, Frame::default()).await;
    assert!(matches!(called, Err(CallError::Untrusted(_))), "{called:?}");
}

struct Silence;

impl stripefs_wire::Service for Silence {
    fn handle(
        self: std::sync::Arc<Self>,
        _: stripefs_wire::Caller,
        _: Frame,
    ) -> futures_util::future::BoxFuture<'static, Result<Frame, stripefs_wire::FrameError>> {
        Box::pin(async { Ok(Frame::default()) })
    }

    fn is_revoked(&self, _: stripefs_wire::Serial) -> bool {
        false
    }
}

#[tokio::test]
async fn a_revoked_certificate_loses_its_open_connections_and_stays_out_while_the_service_is_away() {
    let mut servers = Servers::start();
    let caller = servers.caller("other", Identity::Client);
    assert_eq!(servers.ask_node(&caller, Operation::Status).await, Ok(None));
    servers.ask_meta(&caller, MetaOperation::Overview).await.unwrap().unwrap();
    servers.run("credentials revoke other");
    assert!(matches!(servers.ask_meta(&caller, MetaOperation::Overview).await, Err(CallError::Untrusted(_))));
    let shut_out = async {
        while servers.ask_node(&caller, Operation::Status).await.is_ok() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(PATIENCE, shut_out).await.unwrap();

    for process in &mut servers.processes {
        rustix::process::kill_process(
            rustix::process::Pid::from_child(process),
            rustix::process::Signal::TERM,
        )
        .unwrap();
        assert!(process.wait().unwrap().success());
    }
    servers.processes = vec![
        servers
            .command(&format!("nasd --listen {}", servers.node.address))
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    ];
    let answer = async {
        loop {
            match servers.ask_node(&caller, Operation::Status).await {
                Err(CallError::Unreachable(_)) => {}
                answer => return answer,
            }
        }
    };
    assert!(matches!(tokio::time::timeout(PATIENCE, answer).await.unwrap(), Err(CallError::Untrusted(_))));
}

#[tokio::test]
async fn a_flood_of_bad_requests_is_refused_in_bounded_memory_while_another_client_works() {
    const WAVES: usize = 10;
    let servers = Servers::start();
    let (folder, (is_flooding, flood_ended)) =
        (servers.home.path().join("cluster"), std::sync::mpsc::channel::<()>());
    let honest = std::thread::spawn(move || {
        let (file, mut rounds) =
            (stripefs_client::Client::connect(folder).unwrap().create("/file").unwrap(), 0_u64);
        while flood_ended.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty) {
            rounds += 1;
            file.write_at(rounds * 8, &rounds.to_le_bytes()).unwrap();
            assert_eq!(file.read_at(rounds * 8..rounds * 8 + 8).unwrap(), rounds.to_le_bytes());
        }
        rounds
    });

    let noise = bytes::Bytes::from(vec![0xff; 4 * Frame::MAX_HEADER_BYTES]);
    let shapes = [
        (Frame::MAX_HEADER_BYTES + 1, 0),
        (1, noise.len()),
        (Frame::MAX_HEADER_BYTES, Frame::MAX_BULK_BYTES),
        (100, Frame::MAX_BULK_BYTES),
        (0, 0),
    ];
    let (before, began, mut count) = (servers.peak_mebibytes(), std::time::Instant::now(), 0);
    for (header, bulk) in shapes.into_iter().cycle().take(WAVES) {
        let callers = [(); 8].map(|()| servers.caller("other", Identity::Client));
        // A caller that could not connect would be refused too.
        assert_eq!(servers.ask_node(&callers[0], Operation::Status).await, Ok(None));
        servers.ask_meta(&callers[0], MetaOperation::Overview).await.unwrap().unwrap();
        // The sender copies each header, and shares the bulk.
        let each = if header < Frame::MAX_HEADER_BYTES { 32 } else { 2 };
        let targets =
            callers.iter().flat_map(|caller| [(caller, &servers.meta), (caller, &servers.node)].repeat(each));
        let sent = join_all(targets.map(|(caller, peer)| {
            caller.exchange(peer, Frame { header: noise.slice(..header), bulk: vec![noise.slice(..bulk)] })
        }));
        let replies = tokio::time::timeout(PATIENCE, sent).await.unwrap();
        assert!(replies.iter().all(Result::is_err));
        count += replies.len();
    }
    let (took, after) = (began.elapsed(), servers.peak_mebibytes());
    drop(is_flooding);
    let rounds = honest.join().unwrap();
    println!(
        "{count} requests were refused in {took:?}, beside {rounds} honest rounds; peak MiB went from {before:?} to {after:?}"
    );
    // This is what the transport allows one certificate with eight connections.
    assert!(rounds > 1 && after.iter().zip(before).all(|(after, before)| after - before < 64 + 8 * 32));
}
