# A pod that takes only answers that the gateway has signed, except for the cluster's own
# names. See docs/guides/kubernetes-sidecar.md for the Secret and the ConfigMap.
apiVersion: v1
kind: Pod
metadata:
  name: signed-dns
spec:
  dnsPolicy: None
  dnsConfig:
    nameservers: [127.0.0.1]
    searches: [default.svc.cluster.local, svc.cluster.local, cluster.local]
    options:
      - {name: ndots, value: "5"}
  securityContext:
    # resolv.conf cannot name a port. This opens port 53 to a user with no capabilities,
    # in this pod alone. Kubernetes counts it among the safe sysctls.
    sysctls:
      - {name: net.ipv4.ip_unprivileged_port_start, value: "53"}
  initContainers:
    # It comes first, so that other init containers have DNS.
    - name: sig0proxy
      image: registry.example.test/sig0proxy:0.1.0
      restartPolicy: Always
      # Give upstreams as addresses: the sidecar would have to ask itself for a name.
      env:
        - {name: SIG0PROXY_LISTEN, value: "127.0.0.1:53"}
        # Probes come to the pod's address, not to localhost.
        - {name: SIG0PROXY_HTTP_LISTEN, value: ":8053"}
        - {name: SIG0PROXY_UPSTREAM, value: 192.0.2.10}
        - {name: SIG0PROXY_UPSTREAM_SIGN, value: sigzero}
        - {name: SIG0PROXY_UPSTREAM_SIGN_QUERIES, value: "true"}
        - {name: SIG0PROXY_UPSTREAM_SIGNER, value: gateway.example.test}
        - {name: SIG0PROXY_HOST_KEY, value: /etc/sig0proxy/host/host.private}
        - {name: SIG0PROXY_TRUSTED_KEYS, value: /etc/sig0proxy/trusted}
        - {name: SIG0PROXY_CACHE_SIZE, value: "10000"}
        # The address of the cluster's DNS Service.
        - {name: SIG0PROXY_ROUTES_0_UPSTREAM, value: 10.96.0.10}
        # The cluster's domain, and the reverse zones of its pods and Services.
        - {name: SIG0PROXY_ROUTES_0_ZONES, value: "cluster.local,10.in-addr.arpa"}
      startupProbe:
        httpGet: {path: /readyz, port: 8053}
        periodSeconds: 1
        failureThreshold: 60
      livenessProbe:
        httpGet: {path: /healthz, port: 8053}
        timeoutSeconds: 5
      resources:
        requests: {cpu: 10m, memory: 32Mi}
        limits: {memory: 128Mi}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
        seccompProfile: {type: RuntimeDefault}
      volumeMounts:
        - {name: sig0proxy-host, mountPath: /etc/sig0proxy/host, readOnly: true}
        - {name: sig0proxy-trusted, mountPath: /etc/sig0proxy/trusted, readOnly: true}
  containers:
    - name: app
      image: registry.example.test/app:1.0.0
      securityContext:
        runAsNonRoot: true
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
        seccompProfile: {type: RuntimeDefault}
  volumes:
    - name: sig0proxy-host
      secret: {secretName: sig0proxy-host-key}
    - name: sig0proxy-trusted
      configMap: {name: gateway-key}
