//! Sites that are all in touch.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use stripefs_system_tests::{Cluster, MIB, close, random_bytes};

use super::{assert_alike, await_rest, status_at};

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
fn a_site_that_changes_many_entries_of_a_directory_takes_all_of_it() {
    let sites = Cluster::of_sites("--rtt 10ms");
    sites.shell("mkdir mnt/0/d; touch mnt/0/d/{1..60}");
    await_rest(&sites);
    sites.shell("chmod 600 mnt/1/d/{1..60}");
    let elections = status_at(&sites, 1)["replication"]["elections"].as_u64().unwrap();
    assert!((3..15).contains(&elections), "{elections}");
    assert_eq!(sites.shell("find mnt/2/d -perm 600 | wc -l"), "60\n");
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
           work 0 & work 1 & work 2 & wait
           sort -u mnt/1/log | wc -l; wc -l < mnt/2/log; ls mnt/0/d | grep -c '^[0-2]-'; cat mnt/1/d/won-* | wc -l
           find mnt/2 -name a -o -name b | wc -l"#,
    );
    assert_eq!(printed, "90\n90\n90\n30\n2\n");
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
    sites.shell("tail -c 3M mnt/0/large > end; tail -c 3M mnt/2/large | cmp end -");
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
fn pjdfstest_and_fsx_pass_on_a_replicated_mount() {
    let sites = Cluster::of_sites("");
    fs::write(sites.beside("pjdfstest.toml"), include_str!("../pjdfstest.toml")).unwrap();
    fs::write(sites.beside("fsx.toml"), include_str!("../fsx.toml")).unwrap();
    let report = sites
        .shell("pjdfstest -c pjdfstest.toml -p \"$PWD/mnt/1\"; fsx -f fsx.toml -N 1500 -S 1 -P . mnt/2/fsx");
    assert!(report.contains(": 0 failed, 16 skipped, 382 passed") && report.contains("A-OK"), "{report}");
    assert_alike(&sites);
}
