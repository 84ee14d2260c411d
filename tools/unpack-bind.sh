#!/bin/sh
# Usage: unpack-bind.sh FOLDER
#
# Makes FOLDER/named-9.20, which starts a BIND that verifies SIG(0). That is this machine's
# named if it is 9.20 or later. Otherwise it is Debian 13's, unpacked with its libraries into
# FOLDER/bind-9.20. Nothing is installed, and root is not needed.
#
# The packages come from the Debian archive that apt uses, or from DEBIAN_MIRROR. apt checks
# them against Debian's signature. If they cannot be had, that is an error only if CI is set.
set -eu
PATH=$PATH:/usr/sbin:/sbin
mkdir -p "$1"
folder=$(cd "$1" && pwd)
program=$folder/named-9.20
root=$folder/bind-9.20
keyring=/usr/share/keyrings/debian-archive-keyring.gpg

fail() {
	echo "Could not get BIND 9.20: $1." >&2
	[ -z "${CI:-}" ] || exit 1
	echo "The tests and benchmarks that need it will be skipped." >&2
	exit 0
}

rm -rf "$program" "$root"
minor=$(named -v 2>/dev/null | sed -n 's/^BIND 9\.\([0-9]*\).*/\1/p')
if [ "${minor:-0}" -ge 20 ]; then
	ln -s "$(command -v named)" "$program"
	exit
fi

command -v apt-get >/dev/null || fail "this machine has no apt-get"
[ -r $keyring ] || fail "install debian-archive-keyring"
# shellcheck disable=SC2016 # apt expands it.
mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --no-release-info --format '$(REPO_URI)' | grep -m 1 '/debian/$')} ||
	fail "apt has no Debian archive among its sources; set DEBIAN_MIRROR"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
mkdir -p "$work/lists/partial" "$work/archives/partial" "$work/empty" "$root"
echo "deb [signed-by=$keyring] $mirror trixie main" >"$work/sources.list"

# apt keeps this machine's proxy settings, but believes that nothing is installed, and so
# fetches every library.
: >"$work/status"
private_apt() {
	apt-get -qq -o Dir::State="$work" -o Dir::State::status="$work/status" -o Dir::Cache="$work" \
		-o Dir::Etc::SourceList="$work/sources.list" -o Dir::Etc::SourceParts="$work/empty" \
		-o Dir::Etc::Preferences="$work/status" -o Dir::Etc::PreferencesParts="$work/empty" \
		-o Debug::NoLocking=true -o APT::Sandbox::User="$(id -un)" -o Acquire::Retries=3 "$@" </dev/null
}
echo "Unpacking Debian 13's bind9 into $root"
private_apt update --error-on=any || fail "apt-get update failed"
private_apt install --download-only --no-install-recommends bind9 || fail "the download failed"
for package in "$work"/archives/*.deb; do
	dpkg-deb --extract "$package" "$root"
done

loader=$(cd "$root" && find usr/lib -mindepth 2 -maxdepth 2 -type f -name 'ld*.so.*')
cat >"$work/named" <<END
#!/bin/sh
root=\$(dirname "\$0")/bind-9.20
exec "\$root/$loader" --library-path "\$root/$(dirname "$loader")" "\$root/usr/sbin/named" "\$@"
END
install "$work/named" "$program"
"$program" -v || {
	rm "$program"
	fail "it does not run here"
}
