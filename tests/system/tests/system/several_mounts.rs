//! Several mounts of one cluster.

use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rustix::process::Signal;
use stripefs_system_tests::{Cluster, MIB, close, eventually, random_bytes, signal};

#[test]
fn what_one_mount_has_closed_the_other_sees() {
    let cluster = Cluster::with_two_mounts();
    let seen = cluster.shell(
        "echo one > mnt/file; cat other/file; echo two > mnt/file; cat other/file
         echo more >> mnt/file; stat -c %s other/file; mv other/file other/moved; ls mnt",
    );
    assert_eq!(seen, "one\ntwo\n9\nmoved\n");
    cluster.shell(
        "for mount in mnt other; do for n in 1 2 3 4 5; do echo $mount $n >> $mount/log; done & done; wait",
    );
    assert_eq!(
        cluster.shell("sort -u mnt/log | grep -cE '^(mnt|other) [1-5]$'; wc -l < other/log"),
        "10\n10\n"
    );
}

#[test]
fn a_folder_in_use_on_one_mount_is_gone_there_once_the_other_has_moved_it() {
    let cluster = Cluster::with_two_mounts();
    cluster.shell("for n in $(seq 20); do mkdir -p mnt/$n/old/inner mnt/$n/aside; done; sync mnt; ls -R other; sleep 1.5");
    for number in 1..=20 {
        let (here, there) = (cluster.path(&number.to_string()), cluster.beside(&format!("other/{number}")));
        let mut name = "old";
        assert!(there.join("old/inner").exists() && there.join("old/inner").exists());
        // A name that this mount has moved itself is no different.
        if number % 2 == 0 {
            name = "aside/old";
            fs::rename(there.join("old"), there.join(name)).unwrap();
        }
        fs::rename(here.join(name), here.join("new")).unwrap();
        assert!(!there.join(name).join("inner").exists(), "{number}");
        assert!(there.join("new/inner").exists());
    }
}

#[test]
fn files_that_one_mount_has_just_listed_show_what_the_other_then_does() {
    let cluster = Cluster::with_two_mounts();
    cluster.shell("for n in $(seq 24); do mkdir mnt/$n; echo 1 > mnt/$n/file; echo 333 > mnt/$n/next; done; sync mnt; sleep 1.5");
    for number in 1..=24 {
        let (here, there) = (cluster.path(&number.to_string()), cluster.beside(&format!("other/{number}")));
        assert_eq!(fs::read_dir(&there).unwrap().count(), 2);
        let mut name = "file";
        // The kernel takes a name's life along when it renames the file itself.
        if number % 2 == 0 {
            name = "moved";
            fs::rename(there.join("file"), there.join(name)).unwrap();
        }
        let expected = match number % 3 {
            0 => fs::remove_file(here.join(name)).map(|()| None),
            1 => fs::rename(here.join("next"), here.join(name)).map(|()| Some(4)),
            _ => fs::write(here.join(name), "22\n").map(|()| Some(3)),
        };
        assert_eq!(fs::metadata(there.join(name)).ok().map(|file| file.len()), expected.unwrap(), "{number}");
    }
}

#[test]
fn small_files_that_were_fetched_ahead_show_later_changes() {
    let cluster = Cluster::with_two_mounts();
    cluster.shell("mkdir mnt/folder; for n in $(seq 40); do echo old $n > mnt/folder/$n; done; sync mnt");
    let listed = fs::read_dir(cluster.beside("other/folder")).unwrap();
    let names = Vec::from_iter(listed.map(|entry| entry.unwrap().file_name().into_string().unwrap()));
    for (index, name) in names.iter().enumerate() {
        let (here, there) = (cluster.path("folder").join(name), cluster.beside("other/folder").join(name));
        let writer = [None, None, None, Some(&here), Some(&there)][index % 5];
        if let Some(path) = writer {
            OpenOptions::new().write(true).open(path).unwrap().write_all(b"new").unwrap();
        }
        let age = if writer.is_some() { "new" } else { "old" };
        assert_eq!(fs::read_to_string(there).unwrap(), format!("{age} {name}\n"));
    }
}

#[test]
fn a_tree_that_one_mount_caches_and_holds_open_is_removed_on_the_other() {
    let cluster = Cluster::with_two_mounts();
    cluster.shell("for a in 1 2 3; do mkdir -p mnt/tree/$a; for n in $(seq 100); do echo $n > mnt/tree/$a/$n; done; done; sync mnt; ls -lR mnt");
    let open = File::open(cluster.path("tree/2/50")).unwrap();
    assert_eq!(cluster.shell("rm -r other/tree; ls mnt; test ! -e mnt/tree/3/99"), "");
    cluster.assert_sound();
    assert_eq!(std::io::read_to_string(open).unwrap(), "50\n");
}

#[test]
fn a_file_removed_on_one_mount_stays_readable_where_it_is_open() {
    let (cluster, bytes) = (Cluster::with_two_mounts(), random_bytes(1, MIB));
    fs::write(cluster.path("file"), &bytes).unwrap();
    let (file, mut found) = (File::open(cluster.beside("other/file")).unwrap(), vec![0; MIB]);
    fs::remove_file(cluster.path("file")).unwrap();
    signal(&cluster.status()["meta"]["pid"], Signal::KILL);
    cluster.up("");
    cluster.assert_sound();
    file.read_exact_at(&mut found, 0).unwrap();
    assert!(found == bytes);
}

#[test]
fn a_writer_that_was_silent_too_long_is_told_and_harms_nothing() {
    let cluster = Cluster::with_two_mounts();
    let (pid, go_on) = (&cluster.mount_pid("mnt"), cluster.beside("go-on"));
    // Started first, since a later child would close the files' descriptors and wait on the stopped mount.
    let mut rival = cluster
        .script("until [ -e go-on ]; do sleep 0.05; done; for n in 0 1 2; do echo newer > other/$n; sync other/$n; done")
        .spawn()
        .unwrap();
    let mut files = ["0", "1", "2"].map(|name| File::create_new(cluster.path(name)).unwrap());
    files.iter_mut().for_each(|file| file.write_all(b"older bytes").unwrap());
    signal(pid, Signal::STOP);
    fs::write(go_on, "").unwrap();
    let began = Instant::now();
    let taken_over = rival.wait().unwrap();
    println!("taken over after {:?}", began.elapsed());
    signal(pid, Signal::CONT);
    assert!(taken_over.success());
    let [mut written, synced, closed] = files;
    for outcome in [written.write_all(b"more"), synced.sync_all(), close(closed)] {
        assert_eq!(outcome.unwrap_err().raw_os_error(), Some(libc::EIO));
    }
    drop((written, synced));
    assert_eq!(cluster.shell("cat {mnt,other}/{0,1,2}"), "newer\n".repeat(6));
}

#[test]
fn four_mounts_interleave_pieces_of_one_file() {
    let (cluster, mounts) = (Cluster::with_two_mounts(), ["mnt", "other", "third", "fourth"]);
    cluster.shell("stripefs mount third --daemon; stripefs mount fourth --daemon; touch mnt/blocks mnt/odd");
    let (bytes, mut random) = (random_bytes(1, 2 * MIB), fastrand::Rng::with_seed(1));
    for (name, lengths) in [("blocks", 4096..=4096), ("odd", 1..=9000)] {
        let next = |start: &usize| {
            (*start < bytes.len()).then(|| bytes.len().min(start + random.usize(lengths.clone())))
        };
        let bounds: Vec<usize> = std::iter::successors(Some(0), next).collect();
        std::thread::scope(|scope| {
            for (turn, mount) in mounts.iter().enumerate() {
                let file = OpenOptions::new().write(true).open(cluster.beside(mount).join(name)).unwrap();
                let (bounds, bytes) = (&bounds, &bytes);
                scope.spawn(move || {
                    for piece in bounds.windows(2).skip(turn).step_by(mounts.len()) {
                        file.write_all_at(&bytes[piece[0]..piece[1]], piece[0] as u64).unwrap();
                    }
                    file.sync_all().unwrap();
                });
            }
        });
        assert!(
            mounts.iter().all(|mount| fs::read(cluster.beside(mount).join(name)).unwrap() == bytes),
            "{name}"
        );
    }
    cluster.assert_sound();
    cluster.kill_node(2);
    fs::write(cluster.beside("original"), &bytes).unwrap();
    cluster.shell("for name in blocks odd; do dd if=third/$name iflag=direct bs=1M | cmp - original; done");
}

#[test]
fn writers_of_one_block_lose_nothing_in_silence_while_nodes_come_and_go() {
    let (cluster, is_over) = (Cluster::with_two_mounts(), AtomicBool::new(false));
    fs::write(cluster.path("file"), [0; 16]).unwrap();
    let count = |mount: &str, offset: u64| {
        let file =
            OpenOptions::new().read(true).write(true).open(cluster.beside(mount).join("file")).unwrap();
        for number in (1_u64..).take_while(|_| !is_over.load(SeqCst)) {
            let mut found = [0; 8];
            // A write that a failure tore may be refused, if the other mount has hidden its fate.
            if let Err(error) = file.write_all_at(&number.to_le_bytes(), offset) {
                assert_eq!(error.raw_os_error(), Some(libc::EIO));
                println!("write {number} through {mount} was refused");
                file.write_all_at(&number.to_le_bytes(), offset).unwrap();
            }
            file.read_exact_at(&mut found, offset).unwrap();
            assert_eq!(u64::from_le_bytes(found), number);
        }
    };
    let cycle = "for node in 0 1 2 3 4 5; do
        stripefs node stop $node; stripefs node start $node; stripefs wait
        kill -9 $(head -1 cluster/run/node-$node*); sleep 0.1; stripefs node start $node; stripefs wait
    done";
    let mut cycling = cluster.script(cycle).spawn().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| count("mnt", 0));
        scope.spawn(|| count("other", 8));
        let cycled = cycling.wait().unwrap();
        is_over.store(true, SeqCst);
        assert!(cycled.success());
    });
    cluster.assert_sound();
}

#[test]
fn open_files_see_each_write_of_the_other_mount_as_soon_as_it_returns() {
    let (cluster, mut random, mut model) =
        (Cluster::with_two_mounts(), fastrand::Rng::with_seed(1), Vec::new());
    let paths = ["mnt/file", "other/file"].map(|path| cluster.beside(path));
    let writers = paths.each_ref().map(|path| File::create(path).unwrap());
    let readers = paths.each_ref().map(|path| File::open(path).unwrap());
    for step in 0..600 {
        let (side, offset, length) = (random.usize(..2), random.usize(..100_000), random.usize(1..20_000));
        match random.u8(..10) {
            0 => {
                writers[side].set_len(offset as u64).unwrap();
                model.resize(offset, 0);
            }
            1..5 => {
                let bytes = random_bytes(step, length);
                writers[side].write_all_at(&bytes, offset as u64).unwrap();
                model.resize(model.len().max(offset + length), 0);
                model[offset..][..length].copy_from_slice(&bytes);
            }
            5 => assert_eq!(fs::metadata(&paths[side]).unwrap().size(), model.len() as u64, "step {step}"),
            _ => {
                let mut found = vec![0; 200_000];
                let count = readers[side].read_at(&mut found, 0).unwrap();
                assert!(found[..count] == model, "step {step}: read {count} bytes of {}", model.len());
            }
        }
    }
}

#[test]
fn readers_that_follow_a_growing_file_never_fall_behind_or_see_zeros() {
    let (cluster, bytes, written) = (Cluster::with_two_mounts(), random_bytes(1, MIB), AtomicUsize::new(0));
    let mut writer = File::create(cluster.path("file")).unwrap();
    let follow = || {
        let (reader, mut found) = (File::open(cluster.beside("other/file")).unwrap(), vec![0; 20_000]);
        while let known @ ..MIB = written.load(SeqCst) {
            let start = known.saturating_sub(10_000);
            let count = reader.read_at(&mut found, start as u64).unwrap();
            assert!(
                start + count >= known && found[..count] == bytes[start..][..count],
                "{count} at {start}"
            );
        }
    };
    std::thread::scope(|scope| {
        (0..3).for_each(|_| _ = scope.spawn(follow));
        // Some sizes are one past a page's start, where the kernel takes one byte for the whole page.
        for piece in bytes.chunks(8192).flat_map(|pair| [&pair[..1], &pair[1..3000], &pair[3000..]]) {
            writer.write_all(piece).unwrap();
            written.fetch_add(piece.len(), SeqCst);
            std::thread::sleep(Duration::from_millis(5));
        }
    });
}

#[test]
fn appends_from_two_mounts_are_each_there_once_and_whole() {
    let cluster = Cluster::with_two_mounts();
    let line = |side: usize, number: usize| format!("{side} {number} {}\n", "x".repeat(number * 31));
    let open = |mount| OpenOptions::new().create(true).append(true).open(cluster.beside(mount).join("log"));
    let (files, mut size) = (["mnt", "other"].map(|mount| open(mount).unwrap()), 0);
    for (side, number) in (0..20).flat_map(|number| [(0, number), (1, number)]) {
        (&files[side]).write_all(line(side, number).as_bytes()).unwrap();
        size += line(side, number).len() as u64;
        assert_eq!(files[1 - side].metadata().unwrap().size(), size);
    }
    std::thread::scope(|scope| {
        for (side, mut file) in files.iter().enumerate() {
            scope.spawn(move || {
                (20..300).for_each(|number| file.write_all(line(side, number).as_bytes()).unwrap())
            });
        }
    });
    let log = fs::read_to_string(cluster.path("log")).unwrap();
    assert_eq!(log.lines().count(), 600);
    for side in 0..2 {
        let own = log.split_inclusive('\n').filter(|text| text.starts_with(&format!("{side} ")));
        assert!(own.eq((0..300).map(|number| line(side, number))));
    }
}

#[test]
fn sqlite_with_a_rollback_journal_works_from_two_mounts_at_once() {
    let printed = Cluster::with_two_mounts().shell(
        "sqlite3 mnt/db 'create table t(n, b); create index i on t(b); create table c(n); insert into c values (0)'
         fill() { for n in $(seq 40); do sqlite3 -cmd '.timeout 100000' $1/db 'begin immediate; update c set n = n + 1;
            insert into t select value, randomblob(700) from generate_series(1, 20); commit'; done; }
         fill mnt & fill other; wait $!
         sqlite3 other/db 'pragma integrity_check; select count(*) from t; select n from c'",
    );
    assert_eq!(printed, "ok\n1600\n80\n");
}

#[test]
fn racing_renames_make_no_loop_and_no_orphan() {
    let cluster = Cluster::with_two_mounts();
    cluster.shell("mkdir mnt/top; cd mnt/top; for n in 0 1 2 3 4 5; do mkdir $n; touch $n/file$n; done");
    let shuffle = |mount: &str, seed| {
        let (mut random, mut moves) = (fastrand::Rng::with_seed(seed), 0);
        while moves < 150 {
            let [from, to] = [(); 2].map(|()| {
                let mut path = cluster.beside(mount).join("top");
                while random.u8(..4) > 0 {
                    let entries = fs::read_dir(&path).into_iter().flatten().flatten();
                    let inner: Vec<_> = entries.filter(|entry| entry.file_name().len() == 1).collect();
                    path.extend(random.choice(inner).map(|entry| entry.file_name()));
                }
                path
            });
            match fs::rename(&from, to.join(from.file_name().unwrap())).map_err(|error| error.raw_os_error())
            {
                Ok(()) => moves += 1,
                // The kernel says ELOOP or EBUSY when its own picture of the tree is behind.
                Err(Some(libc::ENOENT | libc::EINVAL | libc::ESTALE | libc::ELOOP | libc::EBUSY)) => {}
                Err(error) => panic!("{from:?} to {to:?}: {error:?}"),
            }
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| shuffle("mnt", 1));
        shuffle("other", 2);
    });
    assert_eq!(
        cluster.shell(
            "(cd mnt; find | sort) > tree; (cd other; find | sort) | diff tree -; find mnt/top | wc -l"
        ),
        "13\n"
    );
    cluster.assert_sound();
}

#[test]
fn open_files_read_on_without_the_metadata_service_and_mounts_resume_with_it() {
    let (cluster, bytes) = (Cluster::with_two_mounts(), random_bytes(1, 4 * MIB));
    fs::write(cluster.path("file"), &bytes).unwrap();
    let files = ["other/file", "mnt/file"].map(|path| File::open(cluster.beside(path)).unwrap());
    signal(&cluster.status()["meta"]["pid"], Signal::KILL);
    // Well past the lease.
    let (began, mut found) = (Instant::now(), vec![0; 4 * MIB]);
    eventually("the outage had lasted", || {
        for file in &files {
            rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            file.read_exact_at(&mut found, 0).unwrap();
            assert!(found == bytes);
        }
        began.elapsed().as_secs() >= 16
    });
    cluster.up("");
    cluster.shell("echo changed | dd of=mnt/file conv=notrunc; mkdir other/later; test -d mnt/later");
    files[0].read_exact_at(&mut found, 0).unwrap();
    assert!(found.starts_with(b"changed\n"));
}

#[test]
fn busy_writers_starve_neither_a_listing_nor_a_truncation() {
    let cluster = Cluster::with_two_mounts();
    // The writers go on until they are told to stop, so whatever they starve misses the deadline.
    cluster.shell(
        "stripefs mount third --daemon; stripefs mount fourth --daemon
         scribble() { fio --name=job --filename=$1 --size=1m --bs=4k --rw=randwrite --time_based --runtime=1d \
            --trigger-file=stop-$2 --fallocate=none --output=/dev/null; }
         truncate -s 1M mnt/{shared,a,b,c,d}
         for file in {mnt,other,third}/shared mnt/{a,b,c,d}; do scribble $file $((++writers)) & done
         for round in $(seq 20); do sleep 0.3; ls -l fourth > /dev/null; truncate -s 1M fourth/shared; done
         touch stop-{1..7}; wait",
    );
    cluster.assert_sound();
}

#[test]
fn a_file_opened_from_the_cache_outlives_its_name_whichever_mount_removes_it() {
    let cluster = Cluster::with_two_mounts();
    for removal in ["rm mnt/file", "rm other/file", "touch new; mv new mnt/; mv mnt/new mnt/file"] {
        cluster.shell(&format!(
            "seq 99999 > mnt/file; sync mnt; sleep 1; stat mnt/file; exec 3< mnt/file
             {removal}; sleep 3; stripefs fsck
             dd iflag=direct bs=1M status=none <&3 | cmp - <(seq 99999)"
        ));
    }
}
