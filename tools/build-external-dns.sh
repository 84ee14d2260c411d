#!/bin/sh
# Usage: build-external-dns.sh FOLDER
#
# Makes FOLDER/external-dns, with only the rfc2136 provider, and FOLDER/chart. The other
# providers would take far longer to fetch and build.
set -eu
module=sigs.k8s.io/external-dns@v0.21.0
sum=h1:YAC7ERW32eZAjSdhu44taaZGII6nwz2/wteT+BtpFzM=

mkdir -p "$(dirname "$1")"
folder=$(realpath "$1")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
cd "$work"

found=$(go mod download -json $module)
echo "$found" | grep -qF "\"Sum\": \"$sum\"" || { echo "$module does not have the checksum $sum." >&2; exit 1; }
cp -R --no-preserve=mode "$(go env GOMODCACHE)/$module/." .

sed -i -E '/rfc2136/!{/external-dns\/provider\/|externaldns\.Provider[A-Z]\w*:/d}' provider/factory/provider.go
mkdir -p out/chart
(cd charts/external-dns && cp -R Chart.yaml values.yaml values.schema.json crds templates ../../out/chart)
CGO_ENABLED=0 go build -trimpath -ldflags '-s -w' -o out/external-dns .
rm -rf "$folder"
mv out "$folder"
