# shellcheck shell=bash
# As on Ethernet: an address that is not loopback's, and packets of 1,500 bytes.
ip link set lo mtu 1500
export STRIPEFS_CLUSTER=$PWD/cluster
stripefs init --meta-hosts "${address:?}" --layout raid5 --nodes "$(seq -s, -f "$address:%g" 7401 7405)"
stripefs credentials issue cluster --node={0..4}
stripefs meta &
for node in {0..4}; do stripefs nasd "$node" & done
stripefs wait
stripefs mount mnt --daemon
