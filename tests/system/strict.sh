# shellcheck shell=bash
# Sourced by every script of a system test, so that no failure in it goes unseen.
# `set -e` alone misses those in a background job, or in a substitution among a command's arguments.
# It still misses `! command`, and all but the last command of `a && b`, so write neither as a check.
set -Eeuo pipefail
shopt -s inherit_errexit
trap 'exit 1' USR1
trap '((BASH_SUBSHELL == 0)) || { echo "failed in a subshell: $BASH_COMMAND" >&2; kill -USR1 $$; }' ERR
