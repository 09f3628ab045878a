//! Other people's test suites and tools.

use std::fs;

use stripefs_system_tests::{Cluster, is_soak};

#[test]
fn pjdfstest_finds_no_failure() {
    let cluster = Cluster::new("");
    fs::write(cluster.beside("pjdfstest.toml"), include_str!("pjdfstest.toml")).unwrap();
    let report = cluster.shell("pjdfstest -c pjdfstest.toml -p \"$PWD/mnt\"");
    // It skips what needs a remount, a second filesystem, or a LINK_MAX that libc does not know for FUSE.
    assert!(report.contains(": 0 failed, 16 skipped, 382 passed"), "{report}");
}

#[test]
fn fsx_passes_on_every_layout() {
    let (cluster, operations) = (Cluster::new(""), if is_soak() { 100_000 } else { 2500 });
    fs::write(cluster.beside("fsx.toml"), include_str!("fsx.toml")).unwrap();
    let report = cluster.shell(&format!(
        "run() {{
             mkdir mnt/$1
             stripefs layout set mnt/$1 $1 --stripe-unit $2
             echo $1 $(fsx -f fsx.toml -N {operations} -S $3 -P . mnt/$1/$1)
         }}
         run raid0 256K 1 & run raid1 256K 2 & run raid5 256K 3 & run raid6 256K 4 &
         run raid4 64K 5 & run rs:3+3 16K 6 & run chained 32K 7 & run interleaved 64K 8 & run raid5:3+1 128K 9 &
         wait"
    ));
    println!("{report}");
    assert_eq!(report.matches("All operations completed A-OK").count(), 9, "{report}");
    cluster.assert_sound();
}

#[test]
fn fio_verifies_what_it_wrote_in_every_mode() {
    let cluster = Cluster::new("");
    let job = "fio --directory=mnt --verify=crc32c --verify_fatal=1 --verify_state_save=0 --randrepeat=1 --fallocate=none $CHECK \\
        --name=stream --rw=write --bs=1m --size=96m \\
        --name=odd --rw=randwrite --bsrange=1k-130k --size=24m \\
        --name=direct --rw=randwrite --bs=4k --size=8m --direct=1 --ioengine=libaio --iodepth=16 \\
        --name=synced --rw=write --bs=24k --size=3m --sync=1 \\
        --name=mapped --rw=randwrite --bs=8k --size=8m --ioengine=mmap";
    assert_eq!(cluster.shell(&format!("CHECK=; {job}")).matches("err= 0").count(), 5);
    cluster.restart();
    assert_eq!(cluster.shell(&format!("CHECK=--verify_only; {job}")).matches("err= 0").count(), 5);
}

#[test]
fn rsync_tar_and_a_compiler_work() {
    let cluster = Cluster::new("");
    let printed = cluster.shell(
        r#"rsync -aHX /usr/include/linux/ mnt/linux/
           tar -C mnt -cf mnt/linux.tar linux; mkdir mnt/again; tar -C mnt/again -xf mnt/linux.tar
           printf '#include <stdio.h>\n#include "linux/limits.h"\nint main(void) { printf("%%d", NAME_MAX); }' > mnt/main.c
           (cd mnt && TMPDIR=$PWD cc -O2 main.c -o main && ./main)"#,
    );
    assert_eq!(printed, "255");
    cluster.restart();
    assert_eq!(
        cluster.shell(
            "rsync -aHXcni /usr/include/linux/ mnt/linux/; diff -r mnt/linux mnt/again/linux; mnt/main"
        ),
        "255"
    );
}
