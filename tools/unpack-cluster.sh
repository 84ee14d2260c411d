#!/bin/sh
# Usage: unpack-cluster.sh FOLDER
#
# Unpacks the programs of a Kubernetes node into FOLDER, and installs nothing. Kubernetes, etcd,
# CoreDNS and Valkey come from conda-forge, and the container runtime from Debian.
set -eu
for program in micromamba apt-get; do
	command -v $program >/dev/null || { echo "Could not get Kubernetes: $program is not installed." >&2; exit 1; }
done

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
root=$work/root
mkdir -p "$root/bin" "$root/lib"
echo "Unpacking Kubernetes into $1"

micromamba create --yes --quiet --prefix "$work/conda" --override-channels --channel conda-forge \
	kubernetes-server=1.34.3 kubernetes-client=1.34.3 etcd coredns valkey-server
for program in kube-apiserver kube-controller-manager kube-scheduler kube-proxy kubelet kubectl etcd coredns valkey-server; do
	cp "$work/conda/bin/$program" "$root/bin"
done
cp -P "$work"/conda/lib/*.so* "$root/lib"

(cd "$work" && apt-get -qq -o APT::Sandbox::User="$(id -un)" download \
	busybox-static containerd containernetworking-plugins runc libseccomp2 \
	iptables libip4tc2 libip6tc2 libxtables12 libmnl0 libnetfilter-conntrack3 libnfnetlink0)
for package in "$work"/*.deb; do
	dpkg-deb --extract "$package" "$work/debian"
done
rm -r "$work/debian/usr/share"
mv "$work/debian" "$root"

# These find their unpacked libraries, whoever starts them.
cat >"$root/bin/debian-program" <<'END'
#!/bin/sh
debian=$(dirname "$0")/../debian
for libraries in "$debian"/usr/lib/*-linux-gnu; do
	export LD_LIBRARY_PATH="$libraries" XTABLES_LIBDIR="$libraries/xtables"
done
name=${0##*/}
case $name in
ip*tables*) exec "$debian/usr/sbin/xtables-legacy-multi" "$name" "$@" ;;
*) exec "$debian/usr/sbin/$name" "$@" ;;
esac
END
chmod +x "$root/bin/debian-program"
for program in runc iptables iptables-save iptables-restore ip6tables ip6tables-save ip6tables-restore; do
	ln -s debian-program "$root/bin/$program"
done
for program in containerd containerd-shim-runc-v2 ctr; do
	ln -s "../debian/usr/bin/$program" "$root/bin"
done
cp "$(find "$root/debian" -type f -name busybox -path '*/bin/*')" "$root/bin"

rm -rf "$1"
mkdir -p "$(dirname "$1")"
mv "$root" "$1"
