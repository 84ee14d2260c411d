# The values that no example sets, at awkward sizes.
fullnameOverride: a-name-so-long-that-no-suffix-would-fit-in-a-service-name-of-63-characters
image:
  repository: registry.example.test/sig0proxy
  digest: sha256:0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef
settings:
  CACHE_SIZE: 1000000
  ALGORITHMS: [13, 15]
  REQUIRE_SIGNED: false
  DNSSEC: off
  TRANSFER_DIGEST: off
  NO_SUCH_SETTING: ""
  ROUTES_0_ZONES: [example.test, lab.test]
  ROUTES_0_UPSTREAM: 192.0.2.53
  ROUTES_0_UPSTREAM_TSIG_KEY: /etc/lab/tsig.key
keys:
  trusted: pinned.test. IN KEY 512 3 15 l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4=
  trustedConfigMap: gateway-key
replayStore: {url: "redis://127.0.0.1:6379/1"}
ports: {dns: 1053, tls: 1853, http: 9153}
shutdown: {delaySeconds: 60, timeoutSeconds: 120}
extraEnv: [{name: SIG0PROXY_LOG_LEVEL, value: debug}]
extraVolumes: [{name: lab, secret: {secretName: lab-tsig}}]
extraVolumeMounts: [{name: lab, mountPath: /etc/lab, readOnly: true}]
replicaCount: 2
strategy: {type: RollingUpdate, rollingUpdate: {maxSurge: 1}}
podDisruptionBudget: {maxUnavailable: 50%}
service:
  type: LoadBalancer
  annotations: {example.test/note: "1"}
  ports: {dns: 5353}
  clusterIP: 10.96.0.53
  ipFamilyPolicy: PreferDualStack
  loadBalancerClass: example.test/class
  loadBalancerSourceRanges: [198.51.100.0/24]
networkPolicy: {enabled: true}
serviceMonitor: {enabled: true, labels: {release: monitoring}}
prometheusRule: {enabled: true, labels: {release: monitoring}}
# As where the platform chooses the group: Secrets must stay readable.
podSecurityContext: {fsGroup: null}
securityContext: {runAsUser: 1000}
imagePullSecrets: [{name: registry}]
podAnnotations: {example.test/note: "1"}
podLabels: {team: dns, app.kubernetes.io/name: not-the-selector}
priorityClassName: high
nodeSelector: {kubernetes.io/os: linux}
tolerations: [{key: dns, operator: Exists}]
affinity: {nodeAffinity: {}}
topologySpreadConstraints: [{maxSkew: 1, topologyKey: topology.kubernetes.io/zone, whenUnsatisfiable: DoNotSchedule}]
