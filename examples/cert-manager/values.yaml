# Values for the cert-manager chart, from 1.20 on. docs/guides/kubernetes-sidecar.md makes the Secrets and the ConfigMap.
#
# The chart has no place for a native sidecar, so this is an ordinary container, which
# keeps serving for a while after SIGTERM to let cert-manager finish.
extraContainers:
  - name: sig0proxy
    image: registry.example.test/sig0proxy:0.1.0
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
      - {name: SIG0PROXY_SHUTDOWN_DELAY, value: 10s}
      # Anyone who can make an Issuer, in any namespace, can point it at this pod's
      # localhost. So the grants are for a TSIG key, and not for that address.
      - {name: SIG0PROXY_TSIG_KEYS, value: /etc/sig0proxy/clients}
      - name: SIG0PROXY_POLICY
        value: |
          grant cert-manager name _acme-challenge.k8s.example.test TXT;
          grant cert-manager name _acme-challenge.www.k8s.example.test TXT;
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
      - {name: sig0proxy-clients, mountPath: /etc/sig0proxy/clients, readOnly: true}

volumes:
  - name: sig0proxy-host
    secret: {secretName: sig0proxy-host-key}
  - name: sig0proxy-trusted
    configMap: {name: gateway-key}
  - name: sig0proxy-clients
    secret:
      secretName: sig0proxy-tsig
      items:
        - {key: tsig.key, path: tsig.key}
