//! Moving to etcd, and reaching it securely.

use stripefs_system_tests::{Cluster, Etcd};

#[test]
fn a_filesystem_moves_to_an_etcd_that_demands_tls_and_a_password() {
    let cluster = Cluster::new("");
    cluster.shell(
        "cp -r /usr/include/linux mnt/
         make() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout $1.key -out $1.pem -subj /CN=$1 ${@:2} 2> /dev/null; }
         make ca
         for name in server client; do
             make $name -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1
         done
         echo right > password; echo wrong > guess",
    );
    let tls = "--cert-file server.pem --key-file server.key --trusted-ca-file ca.pem --client-cert-auth";
    let etcd = Etcd::start(&cluster.beside(""), Some(tls));
    cluster.shell(&format!(
        "ctl() {{ etcdctl --endpoints {} --cacert ca.pem --cert client.pem --key client.key --dial-timeout 30s --command-timeout 30s $@; }}
         ctl user add root:unused; ctl user add stripefs --interactive=false < password
         ctl user grant-role root root; ctl user grant-role stripefs root; ctl auth enable",
        etcd.members
    ));
    let migrate = format!(
        "stripefs migrate --meta etcds://{} --etcd-ca ca.pem --etcd-cert client.pem --etcd-key client.key --etcd-user stripefs --etcd-password-file",
        etcd.members
    );
    cluster.refuses(&format!("{migrate} password"), 1, "stop it first");
    cluster.run("down");
    cluster.refuses("stripefs up mnt --meta etcd://127.0.0.1:1", 2, "stripefs migrate");
    cluster.refuses(&format!("{migrate} guess"), 1, "authentication failed");
    cluster.shell(&format!("{migrate} password; rm -r cluster/meta"));
    cluster.up("");
    assert_eq!(cluster.status()["meta"]["engine"], "etcd");
    let checks = cluster.shell("stripefs doctor || true");
    for check in ["members", "permissions", "quota"] {
        assert!(checks.contains(&format!("ok   etcd-{check}")), "{checks}");
    }
    cluster.shell("mv mnt/linux mnt/moved; stripefs down; rm -r cluster/mirror");
    cluster.refuses("stripefs restore", 1, "--force");
    cluster.up("");
    cluster.shell("diff -r /usr/include/linux mnt/moved");
    cluster.assert_sound();
}

#[test]
fn down_gives_up_on_a_full_etcd_and_says_so_and_what_was_synced_is_kept() {
    let cluster = Cluster::unmade();
    let with_etcd = |quota: &str, script: &str| {
        cluster.shell(&format!(
            "setsid etcd --data-dir etcd --unsafe-no-fsync --quota-backend-bytes {quota} 2> etcd-0.log &
             trap 'kill $!; wait' EXIT
             until etcdctl alarm list &> /dev/null; do sleep 0.2; done
             {script}"
        ))
    };
    let said = with_etcd(
        "4000000",
        "stripefs up mnt --daemon --nodes 3 --layout raid5 --meta etcd://127.0.0.1:2379
         echo kept > mnt/file; sync mnt/file; mkdir mnt/busy; touch mnt/busy/first
         stripefs doctor || true
         until [[ $(etcdctl alarm list) ]]; do head -c 500000 /dev/zero | etcdctl put filler &> /dev/null || true; done
         timeout 3 sh -c 'for n in 1 2 3 4 5; do echo unsaved > mnt/busy/$n; done' || true
         stripefs doctor || true
         timeout 75 stripefs down 2>&1 || echo ended with $?",
    );
    for words in
        ["of 3.8 MiB", "etcd is full, and takes no writes", "unless etcd is given room", "ended with 1\n"]
    {
        assert!(said.contains(words), "{said}");
    }
    assert_eq!((cluster.processes(), cluster.mounts()), (vec![], vec![]));
    let restart = "(etcdctl alarm disarm; stripefs up mnt --daemon) > /dev/null; cat mnt/file; stripefs down";
    assert_eq!(with_etcd("100000000", restart), "kept\n");
}
