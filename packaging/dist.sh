#!/bin/sh
# Usage: dist.sh VERSION
#
# Writes the archives, the Debian packages and their checksums to dist/. It needs GNU
# tar, zip and dpkg-deb. The same commit and Go release give the same bytes.
set -eu
cd "$(dirname "$0")/.."
version=$1
platforms="linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64 windows/arm64"

case $version in
'' | [!0-9]* | *[!-+.0-9A-Za-z]*)
	echo "dist.sh: \"$version\" is not a version; write it as 1.2.3 or 1.2.3-rc.1" >&2
	exit 2
	;;
esac
for program in tar zip dpkg-deb sha256sum; do
	command -v "$program" >/dev/null || { echo "dist.sh: $program is not installed" >&2; exit 1; }
done

umask 022
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH LC_ALL=C TZ=UTC
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
rm -rf dist
mkdir dist
dist=$PWD/dist

# settle FOLDER removes what the checkout's umask and times would leave in an archive.
settle() {
	chmod -R u=rwX,go=rX "$1"
	find "$1" -exec touch -d "@$SOURCE_DATE_EPOCH" {} +
}

# archive OS NAME
archive() {
	cp -R README.md docs examples helm "$work/$2"
	settle "$work/$2"
	if [ "$1" = windows ]; then
		(cd "$work" && find "$2" | sort | zip -q -X -@ "$dist/$2.zip")
	else
		tar -C "$work" --sort=name --owner=0 --group=0 --numeric-owner -czf "$dist/$2.tar.gz" "$2"
	fi
}

# deb ARCH BINARY
deb() {
	root=$work/deb-$1
	# Only with a tilde does Debian sort 1.2.3-rc.1 before 1.2.3.
	deb_version=$(echo "$version" | tr - '~')
	install -D "$2" "$root/usr/bin/sig0proxy"
	install -D -m 644 -t "$root/lib/systemd/system" packaging/sig0proxy.service packaging/sig0proxy-agent.service \
		packaging/sig0proxy-publish.service
	install -D -m 644 -t "$root/usr/share/sig0proxy" packaging/agent.conf packaging/tpm.conf
	install -D -m 644 packaging/sysusers.conf "$root/usr/lib/sysusers.d/sig0proxy.conf"
	install -D -m 644 packaging/tmpfiles.conf "$root/usr/lib/tmpfiles.d/sig0proxy.conf"
	install -D -m 644 -t "$root/etc/sig0proxy" packaging/sig0proxy.env packaging/publish.env packaging/policy.conf
	install -D -m 644 -t "$root/usr/share/doc/sig0proxy" README.md helm/sig0proxy/alerts.yaml helm/sig0proxy/dashboard.json
	cp -R docs "$root/usr/share/doc/sig0proxy"
	# The files in /etc name these. Changing those files would make dpkg stop every upgrade to ask.
	ln -s reference/settings.md reference/policy.md "$root/usr/share/doc/sig0proxy/docs"
	size=$(du -s -k --apparent-size "$root" | cut -f 1)
	sums=$(cd "$root" && find lib usr -type f | sort | xargs md5sum)

	install -D -t "$root/DEBIAN" packaging/deb/postinst packaging/deb/prerm packaging/deb/postrm
	echo "$sums" >"$root/DEBIAN/md5sums"
	(cd "$root" && find etc -type f | sort | sed 's|^|/|') >"$root/DEBIAN/conffiles"
	sed "s/@VERSION@/$deb_version/; s/@ARCH@/$1/; s/@SIZE@/$size/" packaging/deb/control >"$root/DEBIAN/control"
	settle "$root"
	dpkg-deb --root-owner-group -Zgzip --build "$root" "$dist/sig0proxy_${deb_version}_$1.deb" >/dev/null
}

for platform in $platforms; do
	os=${platform%/*} arch=${platform#*/}
	name=sig0proxy_${version}_${os}_$arch
	echo "Building $name"
	CGO_ENABLED=0 GOOS=$os GOARCH=$arch go build -trimpath -buildvcs=false \
		-ldflags "-s -w -X main.version=$version" -o "$work/$name/" ./cmd/sig0proxy
	archive "$os" "$name"
	if [ "$os" = linux ]; then
		deb "$arch" "$work/$name/sig0proxy"
	fi
done
(cd dist && sha256sum sig0proxy_* >SHA256SUMS)
