#!/bin/sh
# Usage: compare.sh BASELINE PACKAGE...
#
# Fails if a program that compiled against BASELINE, which surface wrote, might not
# compile against the packages. Run it in their module, with surface and apidiff in PATH.
set -eu
baseline=$1
shift

# Inside the module, so that the descriptions' imports resolve; the underscore hides it from ./...
work=$(mktemp -d ./_api.XXXXXX)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
mkdir "$work/old" "$work/new"
cp "$baseline" "$work/old/api.go"
surface "$@" >"$work/new/api.go"

# apidiff exits with 0 whatever it finds.
broken=$(apidiff -incompatible "$work/old" "$work/new")
if [ -n "$broken" ]; then
	printf 'These changes can break a program written against %s:\n%s\n' "$baseline" "$broken" >&2
	exit 1
fi
