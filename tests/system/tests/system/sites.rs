//! One filesystem at several sites.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use serde_json::Value;
use stripefs_system_tests::{Cluster, MIB, close, eventually, random_bytes, repository};

fn status_at(sites: &Cluster, site: usize) -> Value {
    sites.report(&format!("status --cluster cluster/site-{site}")).1
}

fn await_state(sites: &Cluster, reporter: usize, site: usize, state: &str) {
    eventually(&format!("site {site} was {state}"), || {
        status_at(sites, reporter)["sites"][site]["state"] == state
    });
}

fn await_members(sites: &Cluster, reporter: usize, members: &[u64]) {
    eventually(&format!("the view was {members:?}"), || {
        let own = &status_at(sites, reporter)["sites"][reporter];
        own["view"]["members"] == Value::from(members) && own["state"] == "active"
    });
}

fn await_rest(sites: &Cluster) {
    let is_at_rest = |site: &Value| {
        site["state"] == "active"
            && ["lag_entries", "lag_bytes", "controlled_objects"].iter().all(|field| site[field] == 0)
    };
    eventually("the sites came to rest", || {
        (0..3).all(|site| {
            status_at(sites, site)["sites"].as_array().is_some_and(|all| all.iter().all(is_at_rest))
        })
    });
}

/// With every site cut off, so that each can show only what it has itself.
fn assert_alike(sites: &Cluster) {
    await_rest(sites);
    sites.shell("stripefs sites isolate 0; stripefs sites isolate 1");
    (0..3).for_each(|site| await_state(sites, site, site, "cut-off"));
    sites.shell(
        r#"describe() {
             cd mnt/$1
             find . -printf '%p %y %i %m %U:%G %n %s %T@ %C@ %l\n' | sort
             find . -type f -exec md5sum {} + | sort
             find . -print0 | sort -z | xargs -0 getfattr -hd -m -
           }
           for site in 1 2; do diff <(describe 0) <(describe $site); done
           for site in 0 1 2; do stripefs fsck --cluster cluster/site-$site; done
           stripefs sites reconnect"#,
    );
    await_rest(sites);
}

#[test]
fn a_file_closed_at_one_site_is_whole_when_next_opened_at_any_other() {
    let sites = Cluster::of_sites("");
    fs::create_dir(sites.path("0/d")).unwrap();
    let (mut random, mut model) = (fastrand::Rng::with_seed(1), Vec::new());
    for turn in 0..24 {
        let at = |site: u64| sites.path(&format!("{}/d/file", site % 3));
        let (offset, bytes) =
            (random.usize(..3 * MIB), random_bytes(turn, [10, 5000, 5 * MIB][random.usize(..3)]));
        if turn % 4 == 0 {
            fs::write(at(turn).with_extension("new"), &bytes).unwrap();
            fs::rename(at(turn).with_extension("new"), at(turn)).unwrap();
            model = bytes;
        } else {
            let file = File::options().write(true).open(at(turn)).unwrap();
            if turn % 4 == 1 {
                model.truncate(random.usize(..model.len()));
                file.set_len(model.len() as u64).unwrap();
            }
            file.write_all_at(&bytes, offset as u64).unwrap();
            close(file).unwrap();
            model.resize(model.len().max(offset + bytes.len()), 0);
            model[offset..][..bytes.len()].copy_from_slice(&bytes);
        }
        for reader in [turn + 2, turn + 1] {
            assert!(fs::read(at(reader)).unwrap() == model, "turn {turn}, site {}", reader % 3);
        }
    }
    sites.shell(
        "cd mnt/1; mkdir -p e/f; ln d/file e/link; ln -s ../d e/symlink; mkfifo e/fifo; setfattr -n user.a -v b e/link
         cd ../2; setfacl -dm u:7:rx e; echo text > e/f/g; mv e/f d/; chmod 600 d/file
         cd ../0; truncate -s 1T sparse; echo end >> sparse; fallocate -p -o 4096 -l 100000 e/link
         [[ $(tail -c 4 ../1/sparse) == end && $(cat ../1/d/f/g) == text && $(stat -c %a ../1/e/link) == 600 ]]",
    );
    await_rest(&sites);
    assert!(status_at(&sites, 2)["nodes"][0]["used_bytes"].as_u64().unwrap() < 32 * MIB as u64);
    sites.shell("rm mnt/2/sparse; echo last > mnt/2/last; stripefs down; stripefs sites up mnt --daemon");
    assert_eq!(sites.shell("cat mnt/0/last"), "last\n");
    assert_alike(&sites);
}

#[test]
fn deep_control_needs_few_elections_and_fine_control_one_for_each_change() {
    let elections_for_a_tree = |control: &str| {
        let sites = Cluster::of_sites(&format!("--rtt 10ms --control {control}"));
        sites.shell("mkdir mnt/0/own mnt/1/other");
        await_rest(&sites);
        sites.shell(
            "fill() { for d in {1..10}; do mkdir $1/$d; for f in {1..10}; do echo $d $f > $1/$d/$f; done; done; }
             fill mnt/0/own & fill mnt/1/other; wait $!",
        );
        assert_alike(&sites);
        [0, 1].map(|site| status_at(&sites, site)["replication"]["elections"].as_u64().unwrap())
    };
    let (deep, fine) = (elections_for_a_tree("deep"), elections_for_a_tree("fine"));
    assert!(
        deep.iter().all(|count| *count < 10) && fine.iter().all(|count| *count > 110),
        "{deep:?} {fine:?}"
    );
}

#[test]
fn sites_that_fight_over_a_file_and_a_directory_lose_nothing() {
    let sites = Cluster::of_sites("--rtt 20ms");
    let printed = sites.shell(
        r#"mkdir mnt/0/d mnt/0/a mnt/0/b; touch mnt/0/log
           work() {
             cd mnt/$1; exec 3>>log
             for n in {1..30}; do
               echo "$1 $n" >&3
               echo $1 > d/$1-$n
               if mkdir d/lock-$n 2>/dev/null; then echo $n >> d/won-$1; fi
               if (($1 == 0)); then mv -T a b/a && mv -T b/a a; else mv -T b a/b && mv -T a/b b; fi 2>/dev/null || true
             done
           }
           work 0 & first=$!; work 1 & second=$!; work 2 & wait $first $second $!
           sort -u mnt/1/log | wc -l; wc -l < mnt/2/log; ls mnt/0/d | grep -c '^[0-2]-'; cat mnt/1/d/won-* | wc -l
           find mnt/2 -name a -o -name b | wc -l"#,
    );
    assert_eq!(printed, "90\n90\n90\n30\n2\n");
    assert_alike(&sites);
}

#[test]
fn a_site_that_is_cut_off_refuses_writes_and_catches_up_from_the_log_or_by_comparing() {
    for (log, comparisons) in [("64M", 0), ("0", 1)] {
        let sites = Cluster::of_sites(&format!("--rtt 20ms --log {log}"));
        sites.shell("cp -r /usr/include/linux/netfilter mnt/2/old; echo kept > mnt/2/kept; head -c 9M /dev/urandom > mnt/2/big");
        await_rest(&sites);
        let compared = || status_at(&sites, 2)["replication"]["comparisons"].as_u64().unwrap();
        let before = compared();
        sites.run("sites isolate 2");
        await_state(&sites, 2, 2, "cut-off");
        sites.refuses("touch mnt/2/new", 1, "Read-only file system");
        sites.refuses("truncate -s 0 mnt/2/kept", 1, "Read-only file system");
        assert_eq!(sites.shell("cat mnt/2/kept"), "kept\n");
        sites.shell("cp -r /usr/include/linux/netfilter mnt/0/new; rm -r mnt/1/old; mv mnt/1/kept mnt/1/new/; dd if=/dev/urandom of=mnt/0/big bs=1k count=9 seek=99 conv=notrunc status=none");
        let status = sites.status();
        assert!(
            status["health"] == "degraded" && status["sites"][2]["lag_entries"].as_u64() > Some(0),
            "{status}"
        );
        if comparisons > 0 {
            eventually("the log ran out", || {
                (0..2).all(|site| status_at(&sites, site)["replication"]["log_bytes"] == 0)
            });
        }
        sites.shell(
            "stripefs sites reconnect; for n in {1..40}; do echo $n > mnt/0/meanwhile-$n; sleep 0.1; done",
        );
        await_rest(&sites);
        assert_eq!(compared() - before, comparisons);
        assert_eq!(sites.shell("echo back >> mnt/2/new/kept; cat mnt/0/new/kept"), "kept\nback\n");
        assert_alike(&sites);
    }
}

/// Has site 1 be writing `d/file` when it dies.
fn kill_a_writer(sites: &Cluster, bytes: &[u8], is_cut_off_first: bool) {
    let mut file = File::create(sites.path("1/d/file")).unwrap();
    if is_cut_off_first {
        eventually("site 0 knew of the file", || sites.path("0/d/file").exists());
        file.write_all(b"-").unwrap();
        sites.run("sites isolate 1");
        std::thread::sleep(std::time::Duration::from_millis(300));
    }
    file.write_all_at(bytes, 0).and_then(|()| file.sync_all()).unwrap();
    sites.kill_site(1);
    sites.run("sites reconnect");
    await_members(sites, 0, &[0, 2]);
}

#[test]
fn an_absent_primary_keeps_its_files_until_it_returns_or_is_released() {
    let (sites, bytes) = (Cluster::of_sites("--rtt 20ms"), random_bytes(1, MIB));
    sites.shell("mkdir mnt/0/d mnt/0/free");
    await_rest(&sites);
    kill_a_writer(&sites, &bytes, true);
    sites.refuses("cat mnt/0/d/file", 1, "Input/output error");
    sites.shell("echo works > mnt/2/free/file; stripefs sites up mnt --daemon");
    assert!(fs::read(sites.path("2/d/file")).unwrap() == bytes);
    await_rest(&sites);

    fs::remove_file(sites.path("1/d/file")).unwrap();
    kill_a_writer(&sites, &bytes, true);
    let warned = sites.script("stripefs sites release 1").output().unwrap();
    assert!(
        !warned.status.success() && String::from_utf8_lossy(&warned.stdout).contains("contents of /d/file"),
        "{warned:?}"
    );
    sites.refuses("cat mnt/0/d/file", 1, "Input/output error");
    sites.shell("stripefs sites release 1 --force; echo anew > mnt/2/d/file; stripefs sites up mnt --daemon");
    assert_eq!(sites.shell("cat mnt/1/d/file"), "anew\n");
    assert_alike(&sites);
}

#[test]
fn in_majority_mode_a_site_can_be_lost_with_nothing_that_was_acknowledged() {
    let (sites, bytes) = (Cluster::of_sites("--rtt 20ms --durability majority"), random_bytes(1, 20 * MIB));
    sites.shell("mkdir mnt/1/d; for n in {1..9}; do echo $n > mnt/1/d/$n; done");
    kill_a_writer(&sites, &bytes, false);
    assert!(fs::read(sites.path("0/d/file")).unwrap() == bytes);
    assert_eq!(sites.shell("echo 10 >> mnt/2/d/9; cat mnt/0/d/[1-9] | wc -l"), "10\n");
    sites.shell("(cd cluster/site-1; rm -r cluster.toml credentials meta nodes); stripefs sites up mnt --daemon --nodes 4 --layout raid1");
    assert_alike(&sites);

    let mut file = File::create(sites.path("1/unacknowledged")).unwrap();
    sites.run("sites isolate 1");
    await_members(&sites, 0, &[0, 2]);
    assert!(file.write_all(b"x").and_then(|()| close(file)).is_err());
    sites.run("sites reconnect");
    assert_alike(&sites);
}

#[test]
fn a_large_file_on_its_way_holds_up_no_other() {
    let sites = Cluster::of_sites("--rtt 20ms");
    let at_each_node =
        |fault: &str| format!("for node in 0 1 2; do stripefs fault {fault} --cluster cluster/site-2; done");
    sites.shell(&at_each_node("slow $node --bandwidth 2M"));
    sites.shell("head -c 300M /dev/urandom > mnt/0/large; sync mnt/0; echo 1 > mnt/0/small; mv mnt/1/small mnt/1/moved; echo 2 >> mnt/2/moved");
    assert!(status_at(&sites, 2)["sites"][2]["lag_bytes"].as_u64() > Some(0));
    sites.shell("cmp <(tail -c 3M mnt/0/large) <(tail -c 3M mnt/2/large)");
    sites.shell(&at_each_node("clear $node"));
    assert_alike(&sites);
}

#[test]
fn two_mounts_at_a_site_write_one_file_and_a_nameless_one_is_linked() {
    let sites = Cluster::of_sites("--rtt 20ms");
    sites.run("mount other --daemon --cluster cluster/site-1");
    let mut model = random_bytes(1, MIB);
    fs::write(sites.path("0/file"), &model).unwrap();
    let files = [sites.path("1/file"), sites.beside("other/file")]
        .map(|path| File::options().write(true).open(path).unwrap());
    for turn in 0..60 {
        let (offset, bytes) = (turn * 17_001, random_bytes(turn as u64, 700));
        files[turn % 2].write_all_at(&bytes, offset as u64).unwrap();
        model[offset..][..bytes.len()].copy_from_slice(&bytes);
    }
    files.into_iter().for_each(|file| close(file).unwrap());
    assert!(fs::read(sites.path("2/file")).unwrap() == model);

    let mut nameless =
        File::options().write(true).custom_flags(libc::O_TMPFILE).open(sites.path("2")).unwrap();
    nameless.write_all(&model).and_then(|()| nameless.sync_all()).unwrap();
    sites.shell(&format!("ln -L /proc/{}/fd/{} mnt/2/named", std::process::id(), nameless.as_raw_fd()));
    close(nameless).unwrap();
    assert!(fs::read(sites.path("0/named")).unwrap() == model);
    assert_alike(&sites);
}

#[test]
fn clusters_join_with_their_own_credentials_and_leave_with_the_files() {
    let sites = Cluster::unmade();
    let sockets = [(); 3].map(|()| std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
    let addresses = sockets.map(|socket| socket.local_addr().unwrap().to_string()).join(" ");
    let at = |site: usize, script: &str| {
        format!(
            "export STRIPEFS_CLUSTER=cluster/site-{site}; restart() {{ stripefs down; stripefs up mnt/{site} --daemon; }}; {script}"
        )
    };
    for site in 0..3 {
        sites.shell(&at(
            site,
            &format!(
                "stripefs up mnt/{site} --daemon --nodes 3 --layout raid5; seq 99999 > mnt/{site}/own-{site}"
            ),
        ));
    }
    assert!(status_at(&sites, 0).get("sites").is_none());
    sites.shell(&format!("stripefs sites init set {addresses}; stripefs sites init stranger {addresses}"));
    sites.refuses(&at(1, "stripefs sites join set/site-1"), 1, "only site 0 may bring files");
    for site in 0..3 {
        let join = format!(
            "stripefs sites join set/site-{site}; echo 'listen = \"{}\"' >> $STRIPEFS_CLUSTER/site/site.toml",
            addresses.split(' ').nth(site).unwrap()
        );
        let empty =
            if site > 0 { format!("rm mnt/{site}/own-{site}; stripefs down;") } else { String::new() };
        let forge = if site == 2 { "cp stranger/site-2/site-2.* $STRIPEFS_CLUSTER/site/;" } else { "" };
        sites.shell(&at(site, &format!("{empty} {join}; {forge} restart")));
    }
    eventually("the stranger was refused", || {
        sites.shell("cat cluster/site-0/logs/meta.log").contains("certificates do not match")
    });
    assert_eq!(status_at(&sites, 0)["sites"][2]["state"], "away");
    sites.shell(&at(2, "cp set/site-2/site-2.* $STRIPEFS_CLUSTER/site/; restart; stripefs wait"));
    assert_eq!(sites.shell("echo new > mnt/1/new; cmp mnt/2/own-0 <(seq 99999); cat mnt/0/new"), "new\n");
    await_rest(&sites);

    sites.shell(&at(1, "stripefs down; rm -r $STRIPEFS_CLUSTER/meta"));
    sites.shell("echo newer > mnt/0/new");
    sites.shell(&at(1, "stripefs restore; restart; stripefs wait"));
    assert_eq!(sites.shell("echo newest >> mnt/1/new; cat mnt/2/new"), "newer\nnewest\n");
    await_rest(&sites);

    sites.shell(&at(
        2,
        "stripefs sites leave; restart; echo alone > mnt/2/new; cmp mnt/2/own-0 <(seq 99999); stripefs fsck",
    ));
    assert!(status_at(&sites, 2).get("sites").is_none());
    assert_eq!(sites.shell("touch mnt/0/more; cat mnt/1/new"), "newer\nnewest\n");
}

/// The archive holds sites that were killed with entries unsent and contents unfetched. No release may fail to open it.
#[test]
fn sites_in_format_version_1_open_whole() {
    let (sites, archive) = (Cluster::of_sites(""), repository().join("tests/system/sites-1.tar.gz"));
    sites.shell(&format!("stripefs down; rm -r cluster/site-*/{{meta,nodes}}; tar --xattrs -xf {archive:?}"));
    // Its ports are free in a network of its own.
    let differences = sites.shell(
        "unshare --net bash -euc 'ip link set lo up; stripefs sites up mnt --daemon > /dev/null; stripefs wait --timeout 120s
           for site in 2 1 0; do rsync -aHXcni --delete expected/ mnt/$site/; done
           echo more >> mnt/2/late; tail -n 1 mnt/0/late; stripefs down'",
    );
    assert_eq!(differences, "more\n");
}

#[test]
fn pjdfstest_and_fsx_pass_on_a_replicated_mount() {
    let sites = Cluster::of_sites("");
    fs::write(sites.beside("pjdfstest.toml"), include_str!("pjdfstest.toml")).unwrap();
    fs::write(sites.beside("fsx.toml"), include_str!("fsx.toml")).unwrap();
    let report = sites
        .shell("pjdfstest -c pjdfstest.toml -p \"$PWD/mnt/1\"; fsx -f fsx.toml -N 1500 -S 1 -P . mnt/2/fsx");
    assert!(report.contains("0 failed, 16 skipped, 382 passed") && report.contains("A-OK"), "{report}");
    assert_alike(&sites);
}
