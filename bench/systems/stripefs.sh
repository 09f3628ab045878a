# shellcheck shell=bash
stripefs up mnt --nodes 5 --layout raid5 --daemon --cluster cluster
mount_again() { stripefs mount "$1" --daemon --cluster cluster; }
