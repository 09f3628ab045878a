# shellcheck shell=bash
# What the benchmark scripts share. `here` is their folder.
: "${here:?}"
export LC_ALL=C
PATH=${CARGO_TARGET_DIR:-$here/../target}/release:$PATH
# Some servers refuse to use 127.0.0.1. This is on the loopback device of a new network namespace.
export address=10.99.0.1

fail() { echo "$(basename "$0"): $1" >&2 && exit 1; }

need() {
  local package
  for package; do
    [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
      fail "this needs some packages: apt-get install --no-install-recommends $*"
  done
}

make_home() {
  ((EUID == 0)) || fail "run this as root"
  command -v stripefs >/dev/null || fail "build stripefs first: cargo build --release"
  home=$(mktemp -d)
  chmod 755 "$home"
  trap 'rm -rf --one-file-system "$home"' EXIT
}

retry() {
  local deadline=$((SECONDS + 120))
  until "$@"; do ((SECONDS < deadline)) && sleep 0.5 || return; done
}

# Runs fio, and picks from its report with a jq filter.
measure() { timeout 600 fio --output-format=json "${@:2}" | sed -n '/^{/,$p' | jq -r ".jobs[0] | $1"; }

# The same for one section of a job file.
job() { measure "$3" --section="$2" "$here/$1.fio"; }

median() { sort -g | awk '{ sorted[NR] = $1 } END { print sorted[int((NR + 1) / 2)] }'; }

# The median, with the range after it.
spread() {
  sort -g | awk 'function shown(figure) { return sprintf(figure < 100 ? "%.2f" : "%.0f", figure) }
    { sorted[NR] = $1 }
    END { if (NR) printf "%s (%s to %s)", shown(sorted[int((NR + 1) / 2)]), shown(sorted[1]), shown(sorted[NR]) }'
}
