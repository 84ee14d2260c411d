#!/bin/sh
# Usage: fuzz.sh TIME
#
# Runs each fuzz target of the module for TIME, and goes on after one that fails.
set -eu
cd "$(dirname "$0")/.."

# "go test -list" prints the names of a package's targets, and then "ok PACKAGE".
listing=$(go test -list '^Fuzz' ./...) || { echo "$listing" >&2; exit 1; }
targets=$(echo "$listing" | awk '
	/^Fuzz/    { names[count++] = $1 }
	$1 == "ok" { for (i = 0; i < count; i++) print $2 ":" names[i]; count = 0 }')
[ -n "$targets" ] || { echo "No fuzz targets were found." >&2; exit 1; }

failed=
for target in $targets; do
	echo "== $target"
	go test "${target%:*}" -run '^$' -fuzz "^${target#*:}\$" -fuzztime "$1" || failed="$failed $target"
done
[ -z "$failed" ] || { echo "Failed:$failed" >&2; exit 1; }
