#!/bin/sh
# Prints the version of the checkout: 1.2.3 at the tag v1.2.3, 1.2.3+4.gabcdef0 four
# commits later, and 0.0.0+COUNT.gCOMMIT before the first tag.
set -eu
cd "$(dirname "$0")/.."

if ! described=$(git describe --tags --match 'v[0-9]*' --long --always --dirty=.dirty 2>/dev/null); then
	echo 0.0.0+unknown
	exit
fi
case $described in
v*) echo "${described#v}" | sed -E 's/-0-g[0-9a-f]+$//; s/-([0-9]+)-(g[0-9a-f]+(\.dirty)?)$/+\1.\2/' ;;
*) echo "0.0.0+$(git rev-list --count HEAD).g$described" ;;
esac
