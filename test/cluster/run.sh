#!/bin/sh
# Usage: run.sh [--check | COMMAND...]
#
# Starts a one-node Kubernetes in namespaces of its own, runs COMMAND there, and removes it all.
# Without a command, it keeps the cluster until it is interrupted, and prints a number. With
# that number in CLUSTER, it runs COMMAND in that cluster. --check only says whether this
# machine can keep a cluster apart.
set -eu
PATH=$PATH:/usr/sbin:/sbin
here=$(cd "$(dirname "$0")" && pwd)
cgroup=sig0proxy-cluster.$$

refuse() {
	echo "Cannot keep a cluster apart from this machine: $1." >&2
	exit 1
}

is_up() {
	[ -e "/proc/$CLUSTER/root/run/cluster.env" ]
}

inside() {
	# shellcheck disable=SC2016 # The inner shell expands them.
	nsenter --target "$CLUSTER" --net --mount --uts --ipc --pid="/proc/$CLUSTER/ns/pid_for_children" \
		sh -ec '. /run/cluster.env; cd "$0"; exec "$@"' "$PWD" "$@"
}

# A cgroup outlives its processes, and cannot be removed until the last has gone.
remove_cgroups() {
	for _ in $(seq 300); do
		ls -d /sys/fs/cgroup/*/"$1" >/dev/null 2>&1 || return 0
		find /sys/fs/cgroup/*/"$1" -depth -type d -delete 2>/dev/null || sleep 0.1
	done
	echo "Could not remove /sys/fs/cgroup/*/$1." >&2
	return 1
}

stop() {
	trap '' HUP INT TERM
	if [ -n "${CLUSTER:-}" ]; then
		# unshare takes the first process with it, and that one ends after all the others.
		first=$(grep -ls "^PPid:.$CLUSTER\$" /proc/[0-9]*/status || true)
		kill -KILL "$CLUSTER" 2>/dev/null || true
		wait 2>/dev/null
		while grep -qs '^State:.[^ZX]' "$first"; do sleep 0.1; done
	fi
	remove_cgroups "$cgroup"
}

[ "$(uname)" = Linux ] || refuse "it needs Linux"
[ "$(id -u)" -eq 0 ] || refuse "it needs root"
for controller in cpu cpuacct cpuset devices freezer memory pids; do
	[ -w /sys/fs/cgroup/$controller/tasks ] || refuse "it needs cgroup v1, and cannot write to /sys/fs/cgroup/$controller"
done
namespaces="--net --mount --uts --ipc --pid --fork --kill-child --mount-proc"
# shellcheck disable=SC2086 # One word for each flag.
unshare $namespaces true || refuse "it may not make namespaces"
case $here in
/run/* | /var/lib/* | /var/log/*) refuse "the checkout is in a folder that the cluster covers with its own" ;;
esac

[ "${1:-}" != --check ] || exit 0

if [ -n "${CLUSTER:-}" ]; then
	is_up || { echo "No cluster is up as CLUSTER=$CLUSTER." >&2; exit 1; }
	inside "$@"
	exit
fi

# A run that was killed outright has left its cgroups.
for old in /sys/fs/cgroup/pids/sig0proxy-cluster.*; do
	[ ! -d "$old" ] || [ -d "/proc/${old##*.}" ] || remove_cgroups "${old##*/}"
done

trap stop EXIT
trap 'exit 1' HUP INT TERM
for hierarchy in /sys/fs/cgroup/*/; do
	mkdir -p "$hierarchy$cgroup"
done
for file in cpuset.cpus cpuset.mems; do
	cat /sys/fs/cgroup/cpuset/$file >/sys/fs/cgroup/cpuset/$cgroup/$file
done

# shellcheck disable=SC2086 # One word for each flag.
setpriv --pdeathsig KILL unshare $namespaces "$here/node.sh" "/$cgroup" &
CLUSTER=$!
until is_up; do
	kill -0 "$CLUSTER" 2>/dev/null || exit 1
	sleep 1
done

# Only in the background can a command be interrupted by a signal to this script alone.
if [ $# -gt 0 ]; then
	inside "$@" &
else
	echo "The cluster is up. Elsewhere, run: make cluster CLUSTER=$CLUSTER CASE=NAME"
fi
wait $!
