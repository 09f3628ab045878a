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
         ctl user add root:unused; ctl user add stripefs:right; ctl role add stripefs; ctl user grant-role stripefs stripefs
         ctl role grant-permission stripefs --prefix readwrite /stripefs/; ctl auth enable",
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
    cluster.shell("mv mnt/linux mnt/moved; stripefs down; rm -r cluster/mirror");
    cluster.refuses("stripefs restore", 1, "--force");
    cluster.up("");
    cluster.shell("diff -r /usr/include/linux mnt/moved");
    cluster.assert_sound();
}
