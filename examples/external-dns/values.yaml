# Values for the external-dns chart of kubernetes-sigs. external-dns speaks plain DNS to
# localhost, and the sidecar signs. See docs/guides/kubernetes-sidecar.md for the Secret and the ConfigMap.
provider:
  name: rfc2136
domainFilters: [k8s.example.test]
txtOwnerId: k8s
# Without it, the TXT that marks k8s.example.test itself as ours would be at
# a-k8s.example.test, which is outside the grant.
txtPrefix: "%{record_type}."
policy: sync
extraArgs:
  - --rfc2136-host=127.0.0.1
  - --rfc2136-port=5300
  - --rfc2136-zone=example.test
  # Without it, records have a TTL of 0.
  - --rfc2136-min-ttl=60s
  # No TSIG on the hop within the pod.
  - --rfc2136-insecure
  # Turns zone transfers on, despite its name. Newer releases call it --rfc2136-axfr.
  - --rfc2136-tsig-axfr

initContainers:
  - name: sig0proxy
    image: registry.example.test/sig0proxy:0.1.0
    restartPolicy: Always
    env:
      - {name: SIG0PROXY_LISTEN, value: "127.0.0.1:5300"}
      # Probes come to the pod's address, not to localhost.
      - {name: SIG0PROXY_HTTP_LISTEN, value: ":8053"}
      - {name: SIG0PROXY_UPSTREAM, value: 192.0.2.10}
      - {name: SIG0PROXY_UPSTREAM_SIGN, value: sigzero}
      - {name: SIG0PROXY_UPSTREAM_SIGN_QUERIES, value: "true"}
      - {name: SIG0PROXY_UPSTREAM_SIGNER, value: gateway.example.test}
      - {name: SIG0PROXY_HOST_KEY, value: /etc/sig0proxy/host/host.private}
      - {name: SIG0PROXY_TRUSTED_KEYS, value: /etc/sig0proxy/trusted}
      - name: SIG0PROXY_POLICY
        value: |
          grant 127.0.0.1 subdomain k8s.example.test A AAAA CNAME TXT;
          grant 127.0.0.1 transfer example.test;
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

extraVolumes:
  - name: sig0proxy-host
    secret: {secretName: sig0proxy-host-key}
  - name: sig0proxy-trusted
    configMap: {name: gateway-key}
