//! The engine's contract on both engines, and what only the replicated one promises.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use stripefs_etcd::{Client, Error, EtcdEngine, Mirror, Settings, Tenure, import};
use stripefs_kv::Key;
use stripefs_kv::disk::HostVolume;
use stripefs_meta::{Engine, RedbEngine};
use stripefs_wire::ClusterId;
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

const CLUSTER: ClusterId = ClusterId(1);
const DEADLINE: Duration = Duration::from_secs(120);

struct Rig {
    server: Child,
    address: String,
    client: Arc<Client>,
    home: TempDir,
}

impl Rig {
    /// An etcd server that holds an empty store.
    async fn new() -> Self {
        let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [address, peer] = listeners.map(|listener| listener.local_addr().unwrap().to_string());
        let home = tempfile::tempdir().unwrap();
        let arguments = format!(
            "--data-dir data --listen-client-urls http://{address} --advertise-client-urls http://{address} --listen-peer-urls http://{peer}"
        );
        // For a share of the processor of its own.
        let server = Command::new("setsid")
            .arg("etcd")
            .args(arguments.split(' '))
            // No test cuts the power, and a sync behind other tests' writes can outlast a lease.
            .arg("--unsafe-no-fsync")
            .current_dir(&home)
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let client =
            Client::new(Settings { members: vec![address.clone()], ..Settings::default() }, CLUSTER).unwrap();
        let rig = Self { server, address, client, home };
        import(&rig.client, &rig.redb("empty"), false).await.unwrap();
        rig
    }

    fn volume(&self, name: &str) -> Arc<HostVolume> {
        std::fs::create_dir_all(self.home.path().join(name)).unwrap();
        Arc::new(HostVolume::open(&self.home.path().join(name)).unwrap())
    }

    fn redb(&self, name: &str) -> RedbEngine {
        let volume = self.volume(name);
        RedbEngine::create(&*volume, CLUSTER, 1 << 16, 0).unwrap();
        RedbEngine::open(volume, CLUSTER, 1 << 16).unwrap()
    }

    async fn lead(&self, name: &str) -> (EtcdEngine, Tenure) {
        timeout(DEADLINE, Mirror::open(self.client.clone(), self.volume(name), CLUSTER).take_over(name))
            .await
            .unwrap()
            .unwrap()
    }

    /// Resigns, and waits until the mirror's folder is free.
    async fn retire(&self, name: &str, (engine, tenure): (EtcdEngine, Tenure)) {
        drop(engine);
        tenure.resign().await;
        while HostVolume::open(&self.home.path().join(name)).is_err() {
            sleep(Duration::from_millis(10)).await;
        }
    }

    fn etcdctl(&self, arguments: &str) -> String {
        let output = Command::new("etcdctl")
            .args(["--endpoints", &self.address])
            .args(arguments.split(' '))
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.server.kill().and_then(|()| self.server.wait()).unwrap();
    }
}

fn key(number: u64) -> Key {
    Key::table(b'z').number(number)
}

fn put(engine: &dyn Engine, numbers: std::ops::Range<u64>, value: &[u8]) {
    let mut txn = engine.begin().unwrap();
    numbers.for_each(|number| txn.put(key(number), Bytes::copy_from_slice(value)));
    txn.commit().unwrap();
}

fn contents(engine: &dyn Engine) -> Vec<(Key, Bytes)> {
    engine.begin().unwrap().scan(Key::table(b'z').prefixed(), usize::MAX).unwrap()
}

/// Includes a commit with far more keys and bytes than etcd takes at once.
async fn keep_the_contract(engine: &dyn Engine) -> Vec<(Key, Bytes)> {
    put(engine, 0..1000, &[1; 4000]);
    let (frozen, before) = engine.freeze().unwrap();
    {
        let mut txn = engine.begin().unwrap();
        txn.delete(key(0));
        txn.roll_back();
        txn.delete(key(1));
        assert_eq!(txn.scan(key(0)..key(3), 9).unwrap().len(), 2);
        txn.commit().unwrap();
    }
    engine.begin().unwrap().delete(key(2));
    engine.sync().await.unwrap();
    assert!(frozen.get(&key(1)).unwrap().is_some() && engine.freeze().unwrap().1 > before);
    assert_eq!(contents(engine).len(), 999);
    contents(engine)
}

#[tokio::test]
async fn both_engines_keep_one_contract_and_a_successor_has_every_commit() {
    let rig = Rig::new().await;
    let (expected, first) = (keep_the_contract(&rig.redb("redb")).await, rig.lead("first").await);
    assert!(keep_the_contract(&first.0).await == expected);
    rig.retire("first", first).await;
    assert!(contents(&rig.lead("second").await.0) == expected);
}

#[tokio::test]
async fn a_deposed_leader_commits_nothing_and_its_mirror_keeps_nothing_of_that() {
    let rig = Rig::new().await;
    let old = rig.lead("old").await;
    put(&old.0, 0..1, b"kept");
    old.0.vouch().await.unwrap();
    // Its lease lives on, so only the comparison in etcd can stop it.
    rig.etcdctl("del /stripefs/1/leader");
    let new = rig.lead("new").await;
    put(&old.0, 0..2, b"lost");
    assert!(old.0.vouch().await.is_err() && old.1.ended().await == Error::Deposed);
    put(&new.0, 2..3, b"later");
    new.0.vouch().await.unwrap();
    rig.retire("old", old).await;
    rig.retire("new", new).await;
    assert_eq!(contents(&rig.lead("old").await.0), [(key(0), "kept".into()), (key(2), "later".into())]);
}

#[tokio::test]
async fn the_log_is_trimmed_and_a_mirror_that_fell_behind_it_is_loaded_anew() {
    let rig = Rig::new().await;
    rig.retire("behind", rig.lead("behind").await).await;
    let busy = rig.lead("busy").await;
    for round in 0..20 {
        put(&busy.0, 0..16, &[round; 64 << 10]);
        busy.0.sync().await.unwrap();
    }
    let trimmed = async {
        while rig.etcdctl("get --prefix --keys-only /stripefs/1/log/").split_whitespace().count() > 60 {
            sleep(Duration::from_millis(200)).await;
        }
    };
    timeout(DEADLINE, trimmed).await.unwrap();
    let expected = contents(&busy.0);
    rig.retire("busy", busy).await;
    assert!(contents(&rig.lead("behind").await.0) == expected);
}

#[tokio::test]
async fn an_import_replaces_nothing_unless_told_to_and_then_every_mirror_follows() {
    let (rig, source) = (Rig::new().await, "source");
    let (leader, source) = (rig.lead("mirror").await, rig.redb(source));
    put(&leader.0, 0..1, b"old");
    put(&source, 1..2, b"new");
    leader.0.vouch().await.unwrap();
    assert_eq!(import(&rig.client, &source, true).await, Err(Error::InUse));
    rig.retire("mirror", leader).await;
    assert_eq!(import(&rig.client, &source, false).await, Err(Error::Occupied));
    import(&rig.client, &source, true).await.unwrap();
    assert_eq!(contents(&rig.lead("mirror").await.0), contents(&source));
}

#[tokio::test]
async fn an_idle_leader_whose_key_is_deleted_steps_down() {
    let rig = Rig::new().await;
    let (engine, tenure) = rig.lead("idle").await;
    rig.etcdctl("del /stripefs/1/leader");
    assert_eq!(timeout(DEADLINE, tenure.ended()).await, Ok(Error::Deposed));
    assert!(engine.vouch().await.is_err());
}
