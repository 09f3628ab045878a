# shellcheck shell=bash
# Packages: glusterfs-server glusterfs-client
# A dispersed volume of five bricks, one of them redundant.
mkdir state logs
mount --bind state /var/lib/glusterd
mount --bind logs /var/log/glusterfs
glusterd
retry gluster --mode=script volume create bench disperse 5 redundancy 1 "${address:?}:$PWD"/brick-{1..5} force
gluster --mode=script volume start bench
glusterfs --acl --volfile-server "$address" --volfile-id bench "$PWD/mnt"
