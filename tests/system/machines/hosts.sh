#!/usr/bin/env bash
# Makes hosts a to e, each with its own network, name and files, and follows docs/deployment.md on them.
# It is sourced by the first process of new namespaces, so everything ends with that process.
# shellcheck disable=SC2029 # What is sent to a host is meant to be expanded here.

home=$PWD
mount -t tmpfs tmpfs /run
ip link set lo up
ip link add lan mtu 1500 type bridge
ip address add 10.77.0.100/24 dev lan
ip address add fd77::100/64 dev lan nodad
ip link set lan up
# Some are known by IPv4, some by IPv6, and one by both.
printf '%s\n' '127.0.0.1 localhost' '10.77.0.1 a' '10.77.0.2 b' 'fd77::2 b' 'fd77::3 c' 'fd77::4 d' '10.77.0.5 e' >names

mkdir -p bin checkout/packaging checkout/target/release
for command in apt-get ssh systemctl; do ln -s "$REPOSITORY/tests/system/machines/stand-in" "bin/$command"; done
# The binary under test stands in for a build.
ln -s "$(command -v stripefs)" checkout/target/release/stripefs
printf '#!/bin/sh\nexec "%s/packaging/build-deb" . target/release/stripefs\n' "$REPOSITORY" >checkout/packaging/build-deb
chmod +x checkout/packaging/build-deb
export HOME=$home PATH=$home/bin:$PATH HOSTS=$home/machines

number=0
for host in a b c d e; do
  number=$((number + 1))
  mkdir -p "$HOSTS/$host"/{etc,usr,etc-work,usr-work,state,mnt,tmp}
  cp names "$HOSTS/$host/etc/hosts"
  unshare --net --mount --uts sleep infinity &
  until [[ $(cat /proc/$!/comm) == sleep ]]; do sleep 0.01; done
  echo $! >"$HOSTS/$host/pid"
  ip link add "to-$host" mtu 1500 master lan up type veth peer name eth0 mtu 1500 netns $!
  ssh "$host" "hostname $host; cd $HOSTS/$host
    for part in etc usr; do mount -t overlay overlay -o lowerdir=/\$part,upperdir=\$part,workdir=\$part-work /\$part; done
    mount --bind state /var/lib; mount --bind mnt /mnt; mount -t tmpfs tmpfs /run
    ip link set lo up; ip link set eth0 up
    ip address add 10.77.0.$number/24 dev eth0; ip address add fd77::$number/64 dev eth0 nodad"
done
mount --bind names /etc/hosts

# The hosts share /tmp with the test's own folder, so that one path of the page is moved. Their disks are in memory.
awk '/^```/ { is_code = /sh$/; next } is_code' "$REPOSITORY/docs/deployment.md" |
  sed 's|/tmp/stripefs.deb|/run/stripefs.deb|g; s|LABEL=||; s| ext4 | tmpfs |' >page.sh
cd checkout || exit
# shellcheck source=/dev/null
source ../page.sh
cd "$home" || exit

# Writes on this machine and reads on e, without rest, until the file `stop` is there.
start_load() {
  stripefs credentials issue hosts/e --client
  hand_over e
  ssh e "apt-get install -y $home/checkout/*.deb; mkdir /mnt/shared; mount -t fuse.stripefs /var/lib/stripefs /mnt/shared"
  stripefs mount mnt --daemon
  mkdir originals mnt/load
  touch rounds
  (
    for ((round = 0; ; round++)); do
      date +%s%3N >>rounds
      [[ ! -e stop ]] || break
      head -c $((RANDOM * 20 + 1)) /dev/urandom >"originals/$round"
      dd if="originals/$round" of=mnt/load/draft bs=1M conv=fsync status=none
      mv mnt/load/draft "mnt/load/$round"
      ssh e cmp "$home/originals/$round" "/mnt/shared/load/$round"
      sleep 0.05
    done
  ) &
  load=$!
}

await_rounds() {
  local wanted=$(($(wc -l <rounds) + 5))
  while (($(wc -l <rounds) < wanted)); do kill -0 "$load" && sleep 0.1 || return; done
}

# Runs a command, and prints the longest that a round of the load then took.
pause_of() {
  local first
  await_rounds
  first=$(wc -l <rounds)
  "${@:2}"
  await_rounds
  tail -n +"$first" rounds | awk -v what="$1" 'NR > 1 && $1 - last > most { most = $1 - last } { last = $1 } END { print "pause", most, what }'
}

finish_load() {
  touch stop
  wait "$load"
  stripefs wait --timeout 120s
  stripefs unmount mnt
  stripefs mount mnt --daemon
  diff -r originals mnt/load
  stripefs scrub
  stripefs fsck
}

# On a busy machine, the active process can miss the three seconds that `status` gives it.
active_host() {
  until stripefs status | awk '/^metadata: .*, in etcd$/ { print $2; found = 1 } END { exit !found }'; do sleep 0.2; done
}
