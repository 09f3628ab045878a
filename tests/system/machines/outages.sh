#!/usr/bin/env bash
# Cuts off one machine after another, under load.
# shellcheck source=tests/system/strict.sh
source "$REPOSITORY/tests/system/strict.sh"
# shellcheck source=tests/system/machines/hosts.sh
source "$REPOSITORY/tests/system/machines/hosts.sh"

etcd_leader() { etcdctl --endpoints a:2379,b:2379,c:2379 endpoint status | awk -F '[:,] *' '$6 == "true" { print $1 }'; }

# From a machine that has yet to be cut off, if there is one.
lead_etcd_from_elsewhere() {
  local other
  other=$(tr -d "d$(active_host)" <<<"${spared}abc" | cut -c1)
  until [[ $(etcd_leader) == "$other" ]]; do
    etcdctl --endpoints a:2379,b:2379,c:2379 move-leader "$(etcdctl --endpoints "$other:2379" endpoint status | awk -F ', ' '{ print $2 }')" || sleep 0.2
  done
}

outage() {
  spared=${spared/$2/}
  pause_of "$1" ip link set "to-$2" down
  pause_of "its return" ip link set "to-$2" up
  stripefs wait --timeout 120s
  # Long enough for its etcd member and its metadata process to be of use again.
  until etcdctl --endpoints a:2379,b:2379,c:2379 endpoint health 2>/dev/null; do sleep 0.2; done
  await_rounds
}

spared=abcd
start_load
outage "three nodes and a mount" d
outage "everything: the active metadata process, three nodes and a mount" "$(active_host)"
# The cluster must wait out a silent mount's lease, which is measured above.
for host in a b c d; do ssh $host stripefs unmount /mnt/shared --cluster /var/lib/stripefs; done
outage "three nodes" d
lead_etcd_from_elsewhere
outage "the active metadata process" "$(active_host)"
lead_etcd_from_elsewhere
outage "the etcd leader" "$(etcd_leader)"
while [[ $spared ]]; do outage "a machine that was spared so far" "${spared:0:1}"; done
finish_load
