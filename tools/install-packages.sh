#!/bin/sh
# Usage: install-packages.sh LIST
#
# Installs the Debian packages in LIST that are missing, without starting or enabling
# their services. What it cannot install it names; that is an error only if CI is set.
set -eu
PATH=$PATH:/usr/sbin:/sbin
list=$1

missing() {
	sed '/^#/d' "$list" | while read -r package sign; do
		# shellcheck disable=SC2086 # A file may be given as a pattern.
		case $sign in
		/*) ls -d $sign ;;
		*) command -v "$sign" ;;
		esac >/dev/null 2>&1 || printf ' %s' "$package"
	done
}

# Maintainer scripts ask policy-rc.d before they start a service, and 101 says no. A
# policy that the machine has is put back afterwards.
install_quietly() {
	policy=/usr/sbin/policy-rc.d
	saved=$policy.saved.$$
	if [ -e "$policy" ] || [ -L "$policy" ]; then
		mv "$policy" "$saved"
		trap 'mv -f "$saved" "$policy"' EXIT
	else
		trap 'rm -f "$policy"' EXIT
	fi
	trap 'exit 1' HUP INT TERM
	printf '#!/bin/sh\nexit 101\n' >"$policy"
	chmod 755 "$policy"

	apt-get -qq update || true # The lists at hand may do.
	# One at a time, so that a package that is not to be had does not hold back the rest.
	for package; do
		DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 \
			install --no-install-recommends "$package" </dev/null || continue
		if [ -d /run/systemd/system ]; then
			dpkg-query --listfiles "$package" | sed -n 's|.*/systemd/system/\([^/@]*\.\(service\|timer\)\)$|\1|p' |
				xargs -r systemctl disable || true
		fi
	done
}

packages=$(missing)
[ -n "$packages" ] || exit 0

if ! command -v apt-get >/dev/null; then
	why="this machine has no apt-get"
elif [ "$(id -u)" -eq 0 ]; then
	echo "Installing$packages"
	why="apt-get failed"
	# shellcheck disable=SC2086 # One word for each package.
	(install_quietly $packages)
elif command -v sudo >/dev/null && { sudo -n true 2>/dev/null || { [ -t 0 ] && sudo -v; }; }; then
	exec sudo env CI="${CI:-}" "$0" "$list"
else
	why="that needs root or sudo"
fi

packages=$(missing)
[ -n "$packages" ] || exit 0
echo "Could not install$packages: $why." >&2
[ -z "${CI:-}" ] || exit 1
echo "The tests that need them will be skipped." >&2
