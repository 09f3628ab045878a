#!/usr/bin/env bash
# Does what an operator does over the years, under load.
# shellcheck source=tests/system/strict.sh
source "$REPOSITORY/tests/system/strict.sh"
# shellcheck source=tests/system/machines/hosts.sh
source "$REPOSITORY/tests/system/machines/hosts.sh"

refused() {
  local complaint
  if complaint=$("${@:2}" 2>&1) || [[ $complaint != *"$1"* ]]; then echo "not refused for '$1': ${*:2}: $complaint" >&2 && false; fi
}

ssh a stripefs doctor --cluster /var/lib/stripefs >checks || true
cat checks
for check in mtu shared-disks etcd-members etcd-permissions etcd-quota; do grep "^ok  *$check " checks; done
grep 'to b, c, d: MTU 1500 works' checks

start_load

renew() {
  stripefs credentials issue hosts/a --host a --client --meta
  stripefs credentials issue hosts/e --client
  for host in a e; do hand_over $host; stripefs credentials revoke $host --superseded; done
}
cp -r hosts/e stolen
pause_of "a renewal" renew
refused "has been revoked" stripefs mount elsewhere --daemon --cluster stolen
refused "no credentials for the role admin" ssh e stripefs fault stall 0 --cluster /var/lib/stripefs

host=$(active_host)
pause_of "a handover" ssh "$host" systemctl stop stripefs-meta
ssh "$host" systemctl start stripefs-meta

grow() {
  stripefs node add e
  stripefs credentials issue hosts/e --node 12
  hand_over e
  ssh e systemctl enable --now stripefs-nasd
  stripefs wait
  stripefs node drain 11
  ssh d 'systemctl stop stripefs-nasd@11; stripefs unmount /mnt/shared --cluster /var/lib/stripefs'
  stripefs credentials revoke "$(stripefs credentials list | awk '$2 == "node-11" { print $1 }')"
}
pause_of "adding and draining" grow

ssh b 'systemctl stop stripefs-nasd@4; cp -r /var/lib/stripefs/nodes/4 /var/lib/old-disk; umount /var/lib/stripefs/nodes/4'
refused "has had a store" ssh b stripefs nasd 4 --cluster /var/lib/stripefs
ssh c 'cp -rx /var/lib/stripefs /var/lib/mixed; rm -r /var/lib/mixed/nodes/6'
cp -r "$HOSTS/b/state/old-disk" "$HOSTS/c/state/mixed/nodes/6"
refused "another cluster or another node" ssh c stripefs nasd 6 --listen '[::]:7402' --cluster /var/lib/mixed
stripefs node replace 4
ssh b 'mount /var/lib/stripefs/nodes/4; systemctl start stripefs-nasd@4'
finish_load

ssh a systemctl start stripefs-metrics
until ssh a curl -sf 127.0.0.1:7409/metrics >metrics && grep -x 'stripefs_health{health="ok"} 1' metrics; do sleep 0.2; done
grep '^stripefs_node_used_bytes{node="12"} [1-9]' metrics
ssh a 'man stripefs | grep -q "node drain"; source /usr/share/bash-completion/completions/stripefs; complete -p stripefs'
ssh a 'mount -a; test "$(grep -c fuse.stripefs /proc/self/mounts)" = 1'

# An ordinary user needs only a client's folder, and the usual access to the device.
stripefs credentials issue "$HOSTS/c/state/visitor" --client
chown -R nobody "$HOSTS/c/state/visitor"
ssh c 'mknod -m 666 /run/fuse c 10 229; mount --bind /run/fuse /dev/fuse; cd /var/lib/visitor
  setpriv --reuid nobody --regid nogroup --clear-groups sh -ec "
    stripefs mount mnt -o ro,noatime --daemon --cluster .
    grep -x hello mnt/greeting; touch mnt/new 2>&1 | grep \"Read-only file system\"
    stripefs unmount mnt --cluster ."'

# With etcd's contents lost, the copies on the nodes bring the filesystem back.
stripefs unmount mnt
for host in a b c e; do ssh $host stripefs unmount /mnt/shared --cluster /var/lib/stripefs; done
stripefs backup
etcdctl --endpoints a:2379 del --prefix /stripefs/
until stripefs status | grep 'metadata: .*out of reach'; do sleep 0.2; done
stripefs restore
stripefs mount mnt --daemon
diff -r originals mnt/load

# An active process whose certificate is revoked makes way.
stripefs unmount mnt
host=$(active_host)
stripefs credentials revoke "$(stripefs credentials list | awk -v host="$host" '$2 == "meta" && $4 == host { serial = $1 } END { print serial }')"
stripefs wait
[[ $(active_host) == [abc] && $(active_host) != "$host" ]]
