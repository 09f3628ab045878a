//! The Debian package: its scripts, its units, and its helpers for `mount` and `umount`.

use stripefs_system_tests::Cluster;

/// In layers over the system's folders, which only this test's mount namespace sees.
fn install(cluster: &Cluster) {
    cluster.shell(
        "mkdir layers; mount -t tmpfs tmpfs layers; mount -t tmpfs tmpfs /run; mount -t tmpfs tmpfs /var/log
         for part in etc usr var/lib; do
             mkdir -p layers/$part/{upper,work}
             mount -t overlay overlay -o lowerdir=/$part,upperdir=layers/$part/upper,workdir=layers/$part/work /$part
         done
         umount --lazy layers
         dpkg --no-triggers --install $(\"$REPOSITORY/packaging/build-deb\" . $(command -v stripefs))",
    );
}

#[test]
fn the_package_has_sound_units_and_helpers_and_is_purged_without_its_data() {
    let cluster = Cluster::new("--nodes 3 --layout raid5");
    install(&cluster);
    assert_eq!(cluster.shell("stat -c %a /var/lib/stripefs"), "700\n");
    // It only warns of most mistakes. Whether manual pages are installed is up to the machine.
    let verify = "cd /usr/lib/systemd/system; unshare --mount bash -ec 'mount -t tmpfs tmpfs /tmp
                  for unit in stripefs-*; do TMPDIR=/tmp systemd-analyze verify --man=no ${unit/@/@7} 2>&1; echo $unit; done'";
    let mut verified = Vec::from_iter(cluster.shell(verify).lines().map(String::from));
    verified.sort();
    assert_eq!(verified, ["meta", "metrics", "nasd", "nasd@"].map(|unit| format!("stripefs-{unit}.service")));
    // At a shutdown, the last backup needs the nodes.
    cluster.shell("for unit in nasd nasd@; do grep -x Before=stripefs-meta.service /usr/lib/systemd/system/stripefs-$unit.service; done");

    let (mount, other) = ("mount -t fuse.stripefs $PWD/cluster other", cluster.beside("other"));
    let said = |flags: &str| cluster.shell(&format!("mkdir -p other; {mount} {flags} 2>&1"));
    assert_eq!((said("-f"), said("-fv")), (String::new(), format!("Would mount {}\n", other.display())));
    cluster.refuses(&format!("{mount} -f -o colour=red"), 2, "unknown option \"colour=red\"");
    cluster.refuses("mount -f -t fuse.stripefs $PWD other", 1, "there is no cluster");
    assert_eq!(cluster.mounts().len(), 1);
    assert_eq!(said("-n -s -o colour=red,ro"), "");
    cluster.refuses("touch other/file", 1, "Read-only file system");
    cluster.shell("umount other");
    assert_eq!(said("-v"), format!("Mounted {}\n", other.display()));

    let refusal =
        cluster.shell("dpkg --no-triggers --remove stripefs 2>&1 || echo refused; test -x /usr/bin/stripefs");
    assert!(refusal.contains("still mounted") && refusal.ends_with("refused\n"), "{refusal}");
    let left = cluster.shell(
        "umount other mnt; touch /var/lib/stripefs/data
         (systemctl enable stripefs-nasd@7 stripefs-meta; dpkg --no-triggers --purge stripefs) > /dev/null
         find /etc/systemd /usr/lib/systemd /usr/sbin /var/lib/stripefs/data -name '*stripefs*' -o -name data",
    );
    assert_eq!(left, "/var/lib/stripefs/data\n");
}
