# shellcheck shell=bash
# Packages: ceph-mon ceph-osd ceph-mds ceph-fuse ceph-common
# Five BlueStore OSDs in files, a 4+1 data pool, two copies of the metadata, and the FUSE client.
export CEPH_CONF=$PWD/ceph.conf
new_uuid() { cat /proc/sys/kernel/random/uuid; }
{
  echo '[global]'
  printf '%s = %s\n' fsid "$(new_uuid)" mon_host "v2:${address:?}:3300" public_addr "$address" run_dir "$PWD" \
    log_file "$PWD/\$name.log" osd_pool_default_size 2 osd_crush_chooseleaf_type 0 \
    osd_pool_default_pg_autoscale_mode off osd_memory_target $((1 << 30)) bluestore_block_size $((20 << 30))
  printf 'auth_%s_required = none\n' cluster service client
  for kind in mon mds osd; do echo "${kind}_data = $PWD/$kind-\$id"; done
} >ceph.conf

mkdir mon-a mds-a osd-{0..4}
ceph-mon --id a --public-addr "v2:$address:3300" --mkfs
ceph-mon --id a --public-addr "v2:$address:3300"
for node in {0..4}; do
  uuid=$(new_uuid)
  ceph osd new "$uuid" "$node"
  ceph-osd --id "$node" --osd-uuid "$uuid" --mkfs
  ceph-osd --id "$node"
done
ceph osd erasure-code-profile set four-and-one k=4 m=1 crush-failure-domain=osd
ceph osd pool create names 8
ceph osd pool create blocks 16 erasure four-and-one
retry ceph osd pool set blocks allow_ec_overwrites true
ceph fs new bench names blocks --force
ceph-mds --id a
retry ceph-fuse mnt
