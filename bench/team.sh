# shellcheck shell=bash
# Everyday work on two mounts of one filesystem, which are `mnt` and `other`. Each line of output is a figure and a rate.

tree_files=2000

# Source files of 100 bytes to 50 kB, most of them small, in folders three deep.
pack_tree() {
  local number folder
  for ((number = 0; number < tree_files; number++)); do
    folder=$1.d/tree/$((number / 400))/$((number / 80))/$((number / 16))
    ((number % 16)) || mkdir -p "$folder"
    head -c $((100 << number % 7 << (number % 9 ? 0 : 3))) /dev/urandom >"$folder/$number.c"
  done
  tar -cf "$1" -C "$1.d" tree
  rm -r "$1.d"
}

# A figure's name, how many things a command does, and the command.
pace() {
  local began=$EPOCHREALTIME
  "${@:3}" >/dev/null
  echo "$1=$(jq -n "$2 / ($EPOCHREALTIME - $began)")"
}

unpack() { tar -xf "$1" -C mnt && sync mnt; }
commit() { git -C mnt/tree init -q && git -C mnt/tree add . && git -C mnt/tree -c user.name=bench -c user.email=bench@localhost -c gc.auto=0 commit -qm tree; }
look() { for _ in 1 2 3 4 5; do git -C mnt/tree status -s; done; }

source_tree() {
  pace "unpack, files/s" $tree_files unpack "$1"
  pace "list elsewhere, files/s" $tree_files ls -lR other/tree
  pace "read elsewhere, files/s" $tree_files find other/tree -type f -exec cat {} +
  pace "git commit, files/s" $tree_files commit
  git -C mnt/tree status -s
  pace "git status, files/s" $((5 * tree_files)) look
  rm -rf mnt/tree/.git
  pace "remove elsewhere, files/s" $tree_files rm -rf other/tree
}

fill_folder() {
  local number
  for ((number = 0; number < 400; number++)); do printf '%4000s' '' >"$1$number"; done
}

fill_from_both() {
  local first
  fill_folder mnt/folder/here- &
  first=$!
  fill_folder other/folder/there-
  wait $first
}

take_turns() {
  local turn mounts=(mnt other) found
  for ((turn = 0; turn < 200; turn++)); do
    echo $turn >"${mounts[turn % 2]}/turns/$turn"
    read -r found <"${mounts[1 - turn % 2]}/turns/$turn"
    ((found == turn)) || fail "a closed file is wrong on the other mount"
  done
}

log_lines() {
  dd if=/dev/zero of=mnt/log bs=100 count=20000 oflag=append conv=notrunc,fsync status=none
}

commit_rows() {
  for _ in {1..200}; do echo 'insert into notes values (randomblob(200));'; done | sqlite3 -bail mnt/database
}

small_work() {
  mkdir mnt/mail mnt/folder mnt/turns
  (cd mnt/mail && job small-files synced '"synced files/s=\(.write.iops)"')
  pace "one folder from both, files/s" 800 fill_from_both
  pace "hand-overs/s" 200 take_turns
  pace "log lines/s" 20000 log_lines
  sqlite3 mnt/database 'create table notes (body)'
  pace "SQLite commits/s" 200 commit_rows
}

large_file() {
  rm -f mnt/speed.data
  (cd mnt && job speed sequential-write empty)
  (cd other && job speed sequential-read '"read elsewhere, MiB/s=\(.read.bw / 1024)"')
  (cd other && job speed deep-read '"deep queue read, IOPS=\(.read.iops)"')
  (cd mnt && job speed deep-write '"deep queue write, IOPS=\(.write.iops)"')
}
