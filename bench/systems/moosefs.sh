# shellcheck shell=bash
# Packages: moosefs-master moosefs-chunkserver moosefs-client
# Five chunk servers that sync at close, two copies, and no trash.
settings() { printf '%s\n' WORKING_USER=root WORKING_GROUP=root "DATA_PATH=$PWD/$1" "${@:2}" >"$1.cfg"; }

mkdir master
echo -n 'MFSM NEW' >master/metadata.mfs
echo '* / rw,admin,maproot=0' >exports
settings master "EXPORTS_FILENAME=$PWD/exports"
mfsmaster -c master.cfg start
for node in {1..5}; do
  mkdir "server-$node" "disk-$node"
  echo "$PWD/disk-$node" >"disks-$node"
  settings "server-$node" "MASTER_HOST=${address:?}" "CSSERV_LISTEN_PORT=960$node" "HDD_CONF_FILENAME=$PWD/disks-$node" \
    HDD_FSYNC_BEFORE_CLOSE=1 HDD_TEST_SPEED=0
  mfschunkserver -c "server-$node.cfg" start
done
retry mfsmount mnt -H "$address"
mfssetgoal 2 mnt
mfssettrashtime 0 mnt
mount_again() { mfsmount "$1" -H "$address"; }
