#!/bin/sh
# Usage: node.sh CGROUP
#
# The first process in the namespaces that run.sh makes. It starts Kubernetes, and writes
# /run/cluster.env once that is ready. Each component logs to /var/log/NAME.log.
set -eu
if [ $$ -ne 1 ] || [ -n "$(ip route show default)" ]; then
	echo "Only run.sh may start this." >&2
	exit 1
fi
cgroup=$1
here=$(cd "$(dirname "$0")" && pwd)
bin=$(cd "$here/../../bin" && pwd)
node=10.0.0.1 pods=10.244.0.0/16 services=10.96.0.0/16 dns=10.96.0.10
export PATH="$bin/node/bin:$bin:$PATH" KUBECONFIG=/run/kubeconfig TMPDIR=/var/lib/tmp
unset HTTP_PROXY HTTPS_PROXY http_proxy https_proxy

# cover FILE TEXT
cover() {
	copy=$(mktemp)
	echo "$2" >"$copy"
	chmod 644 "$copy"
	[ ! -e "$1" ] || mount --bind "$copy" "$1"
}

isolate_files() {
	for folder in /run /var/lib /var/log; do
		mount -t tmpfs -o mode=755 cluster $folder
	done
	mkdir -m 1777 $TMPDIR
	cover /etc/resolv.conf "nameserver $dns"

	# Of the kernel's settings, only those of our own network and our cgroups can be written.
	mount --bind /proc/sys /proc/sys
	mount --bind /proc/sys/net /proc/sys/net
	mount -o remount,bind,ro /proc/sys
	mount -o remount,bind,ro /sys
	# The kubelet insists on these values, and reads the kernel's log.
	for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
		kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
		cover "/proc/sys/${setting%=*}" "${setting#*=}"
	done
	mount --bind /dev/null /dev/kmsg
	mount --make-rshared /
}

# No link leaves the namespace: the default route leads to a veth pair with both ends here.
isolate_network() {
	hostname node
	ip -batch - <<-END
		link set lo up
		link add eth0 type veth peer name nowhere
		link set eth0 up
		link set nowhere up
		address add $node/24 dev eth0
		address add $dns/32 dev lo
		route add default via 10.0.0.2
	END
	echo 1 >/proc/sys/net/ipv4/ip_forward
	echo 1 >/proc/sys/net/bridge/bridge-nf-call-iptables
}

# To restart a component, a case removes NAME.pid and kills that process.
start() {
	while [ ! -e "$1.pid" ]; do
		"$@" >>"/var/log/$1.log" 2>&1 &
		echo $! >"$1.pid"
		wait $! 2>/dev/null || true
	done &
}

# await COMPONENT COMMAND...
await() {
	component=$1 deadline=$(($(date +%s) + 600))
	shift
	until "$@" >/dev/null 2>&1; do
		if [ "$(date +%s)" -gt $deadline ]; then
			tail -n 30 "/var/log/$component.log" >&2
			echo "$component did not start." >&2
			exit 1
		fi
		sleep 1
	done
}

# One token serves every component, and the API server's certificate is its own authority.
start_control_plane() {
	token=$(openssl rand -hex 16)
	echo "$token,admin,admin,system:masters" >tokens.csv
	openssl genrsa -out accounts.key 2048 2>/dev/null
	cat >$KUBECONFIG <<-END
		apiVersion: v1
		kind: Config
		clusters: [{name: test, cluster: {server: "https://$node:6443", certificate-authority: $PWD/apiserver.crt}}]
		users: [{name: admin, user: {token: "$token"}}]
		contexts: [{name: test, context: {cluster: test, user: admin, namespace: default}}]
		current-context: test
	END
	chmod 600 $KUBECONFIG

	start etcd --data-dir etcd --log-level warn
	start kube-apiserver --etcd-servers http://127.0.0.1:2379 --cert-dir . --advertise-address $node \
		--service-cluster-ip-range $services --token-auth-file tokens.csv --authorization-mode RBAC \
		--service-account-issuer https://kubernetes.default.svc.cluster.local \
		--service-account-key-file accounts.key --service-account-signing-key-file accounts.key \
		--kubelet-preferred-address-types InternalIP --enable-priority-and-fairness=false
	await kube-apiserver kubectl get --raw /readyz
	start kube-controller-manager --kubeconfig $KUBECONFIG --leader-elect=false --secure-port 0 \
		--root-ca-file apiserver.crt --service-account-private-key-file accounts.key \
		--flex-volume-plugin-dir "$PWD/volume-plugins" --node-monitor-grace-period 10m
	start kube-scheduler --kubeconfig $KUBECONFIG --leader-elect=false --secure-port 0
}

start_runtime() {
	mkdir cni
	cat >cni/pods.conflist <<-END
		{"cniVersion": "1.0.0", "name": "pods", "plugins": [{
			"type": "bridge", "bridge": "cni0", "isDefaultGateway": true, "hairpinMode": true,
			"ipam": {"type": "host-local", "subnet": "$pods"}
		}]}
	END
	cat >containerd.toml <<-END
		version = 2
		disabled_plugins = ["io.containerd.internal.v1.opt"]
		[plugins."io.containerd.grpc.v1.cri"]
		sandbox_image = "registry.example.test/app:1.0.0"
		restrict_oom_score_adj = true
		disable_apparmor = true
		cni = {bin_dir = "$bin/node/debian/usr/lib/cni", conf_dir = "$PWD/cni"}
	END
	start containerd --config containerd.toml
	await containerd ctr version

	# The examples' app, which only sleeps, is also the image of each pod's sandbox.
	"$here/load-image.sh" registry.example.test/app:1.0.0 "$bin/node/bin" <<-END
		FROM scratch
		COPY --from=build /busybox /bin/
		USER 65532:65532
		ENTRYPOINT ["/bin/busybox", "sh", "-c", "trap exit TERM; busybox sleep 86400 & wait"]
	END
}

start_node() {
	echo "nameserver $dns" >resolv.conf
	cat >kubelet.yaml <<-END
		apiVersion: kubelet.config.k8s.io/v1beta1
		kind: KubeletConfiguration
		authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
		authorization: {mode: AlwaysAllow}
		cgroupDriver: cgroupfs
		cgroupRoot: $cgroup
		clusterDNS: [$dns]
		clusterDomain: cluster.local
		enforceNodeAllocatable: []
		evictionHard: {memory.available: 0%, nodefs.available: 0%, nodefs.inodesFree: 0%, imagefs.available: 0%}
		failSwapOn: false
		imageGCHighThresholdPercent: 100
		localStorageCapacityIsolation: false
		oomScoreAdj: 0
		protectKernelDefaults: true
		resolvConf: $PWD/resolv.conf
		# Changed Secrets and ConfigMaps reach pods sooner than the usual minute.
		syncFrequency: 10s
		volumePluginDir: $PWD/volume-plugins
	END
	start kubelet --config kubelet.yaml --kubeconfig $KUBECONFIG --node-ip $node
	start kube-proxy --kubeconfig $KUBECONFIG --cluster-cidr $pods --conntrack-max-per-core 0 --oom-score-adj 0
	cat >Corefile <<-END
		. {
			bind $dns
			kubernetes cluster.local 10.in-addr.arpa {
				kubeconfig $KUBECONFIG test
			}
		}
	END
	start coredns
	await kubelet kubectl wait --for condition=Ready node/node
	await kube-controller-manager kubectl get serviceaccount default
	await kube-proxy curl --fail --max-time 5 --cacert apiserver.crt https://10.96.0.1/readyz
	await coredns busybox nslookup -type=a kubernetes.default.svc.cluster.local $dns
	kubectl create -f - >/dev/null <<-END
		apiVersion: storage.k8s.io/v1
		kind: StorageClass
		metadata: {name: local, annotations: {storageclass.kubernetes.io/is-default-class: "true"}}
		provisioner: kubernetes.io/no-provisioner
	END
}

echo "Starting Kubernetes"
isolate_files
isolate_network
mkdir /var/lib/cluster
cd /var/lib/cluster
export HOME=$PWD
start_control_plane
start_runtime
start_node

echo "export PATH='$PATH' KUBECONFIG=$KUBECONFIG KUBECACHEDIR=$PWD/cache TMPDIR=$TMPDIR GOPROXY=off NO_PROXY='*' no_proxy='*'" >cluster.env
mv cluster.env /run
wait
