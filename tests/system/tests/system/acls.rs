//! POSIX ACLs.

use stripefs_system_tests::Cluster;

const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

#[test]
fn acls_are_inherited_and_follow_the_mode_as_on_the_host() {
    let cluster = Cluster::new("");
    let outcome = |folder: &str| {
        cluster.shell(&format!(
            "mkdir -p {folder}; cd {folder}; umask 027; mkdir shared plain; chmod 755 .
             setfacl -m u:65534:rwx,d:u:65534:rwx,d:g:7:r-x,d:o::r-- shared; setfacl -m d:o::rwx plain
             for name in $(seq 20); do touch shared/$name; done; mkdir shared/inner plain/inner; mkfifo shared/inner/fifo
             ln -s 1 shared/link; touch plain/file alone; {AS_NOBODY} touch shared/theirs
             chmod 640 shared/1 shared/2; chmod 777 shared/2; setfacl -b shared/3; setfacl -m m::- shared/4; setfacl -k shared/inner
             touch shared/inner/later; cp -a shared/5 copied; setfacl -x u:65534 shared/6; setfacl --set u::r,g::w,o::x shared/7
             chown 65534:7 alone; chmod 2755 alone; {AS_NOBODY} setfacl -m u:1:r alone
             for name in 1 2 3 4 5 6; do {AS_NOBODY} sh -c \"echo >> shared/$name\" 2> /dev/null && echo $name; done
             find . -mindepth 1 | sort | while read -r path; do stat -c %A $path; getfacl -nP $path; done"
        ))
    };
    assert_eq!(outcome("mnt/tree"), outcome("host"));
}

#[test]
fn a_change_of_an_acl_holds_at_once_on_another_mount() {
    let cluster = Cluster::with_two_mounts();
    let seen = cluster.shell(&format!(
        "echo secret > mnt/file; chmod 600 mnt/file
         for change in u:65534:r u:65534:- u:65534:r m::-; do
             setfacl -m u:1:r,$change mnt/file; {AS_NOBODY} cat other/file 2> /dev/null || echo refused
         done"
    ));
    assert_eq!(seen, "secret\nrefused\nsecret\nrefused\n");
}
