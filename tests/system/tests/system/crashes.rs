//! `kill -9`, at any moment, of anything.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rustix::process::Signal;
use stripefs_system_tests::{Cluster, MIB, eventually, is_soak, random_bytes, signal};

const FILE_BYTES: usize = 4 * MIB;

/// Overwrites one file and makes others, syncing each write, and knows what must then be there.
struct Witness {
    random: fastrand::Rng,
    synced: Vec<u8>,
    /// The file as it would be with the write whose sync never returned.
    attempted: Vec<u8>,
    /// The seeds of the small files that were synced.
    made: Vec<u64>,
}

impl Witness {
    fn write_until(
        &mut self,
        cluster: &Cluster,
        is_stopped: &AtomicBool,
        progress: &AtomicU64,
    ) -> io::Result<()> {
        let file = OpenOptions::new().write(true).open(cluster.path("file"))?;
        while !is_stopped.load(Relaxed) {
            let longest = [5000, 300_000, 2 * MIB][self.random.usize(..3)];
            let length = self.random.usize(1..=longest);
            let (offset, seed) = (self.random.usize(..FILE_BYTES - length), self.random.u64(..));
            let bytes = random_bytes(seed, length);
            self.attempted[offset..][..length].copy_from_slice(&bytes);
            file.write_all_at(&bytes, offset as u64)?;
            file.sync_data()?;
            self.synced[offset..][..length].copy_from_slice(&bytes);
            if seed % 8 == 0 {
                let mut small = File::create_new(cluster.path(&seed.to_string()))?;
                small.write_all(&random_bytes(seed, 5000))?;
                small.sync_all()?;
                self.made.push(seed);
            }
            progress.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    fn verify(&mut self, cluster: &Cluster, context: &str) {
        let read = |name: &str| {
            let file = File::open(cluster.path(name)).unwrap();
            rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            fs::read(cluster.path(name)).unwrap()
        };
        let found = read("file");
        assert_eq!(found.len(), FILE_BYTES, "{context}");
        let wrong =
            (0..FILE_BYTES).find(|at| found[*at] != self.synced[*at] && found[*at] != self.attempted[*at]);
        assert_eq!(wrong, None, "{context}: a byte is neither old nor new");
        assert!(
            self.made.iter().all(|seed| read(&seed.to_string()) == random_bytes(*seed, 5000)),
            "{context}"
        );
        (self.synced, self.attempted) = (found.clone(), found);
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Victim {
    Node,
    Meta,
    Mount,
    Everything,
    MountWhileANodeIsDown,
    EverythingAndANodeSFolder,
}

#[test]
fn fifty_rounds_of_killing_lose_no_synced_byte() {
    use Victim::*;
    let (cluster, first) = (Cluster::new("--nodes 5 --layout raid5"), random_bytes(0, FILE_BYTES));
    fs::write(cluster.path("file"), &first).unwrap();
    cluster.shell("sync mnt/file");
    let mut witness = Witness {
        random: fastrand::Rng::with_seed(1),
        synced: first.clone(),
        attempted: first,
        made: Vec::new(),
    };
    let mut random = fastrand::Rng::with_seed(2);
    for round in 0..if is_soak() { 500 } else { 50 } {
        let victim = [
            Node,
            Mount,
            Meta,
            Everything,
            Node,
            Mount,
            Meta,
            Everything,
            MountWhileANodeIsDown,
            EverythingAndANodeSFolder,
        ][round % 10];
        let (node, status) = (random.usize(..5), cluster.status());
        let context = format!("round {round}, {victim:?}, node {node}");
        let (is_stopped, progress) = (AtomicBool::new(false), AtomicU64::new(0));
        let written = std::thread::scope(|scope| {
            let writer = scope.spawn(|| witness.write_until(&cluster, &is_stopped, &progress));
            let await_progress = || {
                let before = progress.load(Relaxed);
                eventually("the writer got on", || {
                    progress.load(Relaxed) > before + 2 || writer.is_finished()
                });
                std::thread::sleep(Duration::from_micros(fastrand::u64(..20_000)));
            };
            await_progress();
            if matches!(victim, Node | MountWhileANodeIsDown) {
                signal(&status["nodes"][node]["pid"], Signal::KILL);
            }
            // In half of these rounds the node is back before anyone has missed it.
            if victim == MountWhileANodeIsDown || victim == Node && round % 10 == 0 {
                await_progress();
            }
            match victim {
                Node => {}
                Meta => signal(&status["meta"]["pid"], Signal::KILL),
                Mount | MountWhileANodeIsDown => signal(&status["mounts"][0]["pid"], Signal::KILL),
                Everything | EverythingAndANodeSFolder => cluster.kill_everything(),
            }
            if matches!(victim, Node | Meta) {
                cluster.up("");
                await_progress();
                is_stopped.store(true, Relaxed);
            }
            writer.join().unwrap()
        });
        assert_eq!(written.is_ok(), matches!(victim, Node | Meta), "{context}: {written:?}");
        match victim {
            Node | Meta => {}
            Mount | Everything => cluster.up(""),
            MountWhileANodeIsDown => _ = cluster.run("mount mnt --daemon"),
            EverythingAndANodeSFolder => {
                fs::remove_dir_all(cluster.folder.join(format!("nodes/{node}"))).unwrap();
                cluster.up("");
            }
        }
        witness.verify(&cluster, &context);
        match victim {
            MountWhileANodeIsDown => cluster.run(&format!("node start {node}")),
            EverythingAndANodeSFolder => cluster.run(&format!("node replace {node}")),
            _ => String::new(),
        };
        cluster.run("wait --timeout 120s");
        witness.verify(&cluster, &context);
    }
    cluster.assert_sound();
}

#[test]
fn a_crash_leaves_no_zeros_in_place_of_data_and_no_space_taken() {
    let (cluster, bytes) = (Cluster::new(""), random_bytes(1, 20 * MIB));
    let mut orphan = File::create_new(cluster.path("orphan")).unwrap();
    orphan.write_all(&bytes).and_then(|()| orphan.sync_all()).unwrap();
    fs::remove_file(cluster.path("orphan")).unwrap();
    let mut growing = File::create_new(cluster.path("growing")).unwrap();
    growing.write_all(&bytes[..MIB]).and_then(|()| growing.sync_all()).unwrap();
    growing.write_all(&bytes[MIB..]).unwrap();
    eventually("the unsynced data reached the nodes", || cluster.total("used_bytes") > 40 * MIB as u64);
    cluster.kill_everything();
    drop((orphan, growing));

    cluster.up("");
    let found = fs::read(cluster.path("growing")).unwrap();
    assert!(found.len() >= MIB && bytes.starts_with(&found));
    eventually("the rest was freed", || {
        cluster.total("used_bytes") <= found.len().next_multiple_of(MIB) as u64 * 3 / 2
    });
    cluster.shell("truncate -s 30M mnt/growing");
    assert!(fs::read(cluster.path("growing")).unwrap()[found.len()..].iter().all(|byte| *byte == 0));
}

#[test]
fn every_way_of_asking_for_durability_gives_it() {
    let cluster = Cluster::new("");
    cluster.shell("head -c 300000 /dev/urandom > data");
    for (name, script) in [
        ("o_sync", "dd if=data of=mnt/o_sync oflag=sync bs=100000"),
        ("o_direct_sync", "dd if=data of=mnt/o_direct_sync oflag=dsync,direct bs=100000"),
        ("root", "cp data mnt/root; sync mnt"),
        ("patience", "cp data mnt/patience; sleep 5"),
        ("umount", "cp data mnt/umount; umount $PWD/mnt"),
        ("unmount", "cp data mnt/unmount; stripefs unmount mnt"),
    ] {
        cluster.shell(script);
        cluster.kill_everything();
        cluster.up("");
        cluster.shell(&format!("cmp data mnt/{name}"));
    }
}

#[test]
fn a_save_by_renaming_leaves_one_whole_version() {
    let cluster = Cluster::new("");
    // The sync of the directory makes the rename durable, and says nothing of the data.
    cluster.shell(
        "mkdir mnt/in; cd mnt/in; echo old > file; sync file; echo new > draft; mv draft file; sync .",
    );
    cluster.kill_everything();
    cluster.up("");
    assert_eq!(cluster.shell("cat mnt/in/file"), "new\n");
}
