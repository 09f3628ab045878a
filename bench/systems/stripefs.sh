# shellcheck shell=bash
stripefs up mnt --nodes 5 --layout raid5 --daemon --cluster cluster
