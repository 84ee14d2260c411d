# deployment: a gateway or resolver, with its Service.
# sidecar: only the ConfigMaps, for a parent chart that includes "sig0proxy.sidecar".
mode: deployment

nameOverride: ""
fullnameOverride: ""
# For every object, and the Deployment's pods.
commonLabels: {}

image:
  # Build it with "make image", and push it to a registry of yours.
  repository: sig0proxy
  # The default is the chart's appVersion. A digest wins over the tag.
  tag: ""
  digest: ""
  pullPolicy: IfNotPresent

# Any setting, by its name without SIG0PROXY_. A list is joined with commas. UPSTREAM is
# required. Settings that have a value of their own in this file are refused here.
settings: {}

# The zones of the cluster's own DNS, which DNSSEC cannot prove. With settings.DNSSEC
# set to validate they are added to DNSSEC_INSECURE_ZONES. Change them if the cluster has
# another domain, or addresses outside 10.0.0.0/8.
clusterZones: [cluster.local, 10.in-addr.arpa]

# Give one or neither. Without a policy, no update, transfer or NOTIFY is granted.
policy:
  rules: ""
  # A ConfigMap with the entry policy.conf.
  existingConfigMap: ""

# The Secrets must exist already. A change to any of them is picked up without a restart.
keys:
  # The proxy's key pair, as the entries host.private and host.key. See also keyHolder.
  hostSecret: ""
  # The TSIG key to sign with towards UPSTREAM, as the entry tsig.key.
  upstreamTSIGSecret: ""
  # Clients' TSIG keys, as entries of any names.
  clientTSIGSecret: ""
  # KEY records to trust: as text, in a ConfigMap with entries of any names, or both.
  trusted: ""
  trustedConfigMap: ""
  # A kubernetes.io/tls Secret for ports.tls, ports.https and ports.quic. The default
  # is a certificate that the host key signs.
  tlsSecret: ""

# For a host key that stays out of the pod.
keyHolder:
  # agent, for which keys.hostSecret has just the entry host.key; or tpm, with host.tpm.
  kind: ""
  # The path on the node of the agent's or emulator's socket, in a folder of its own,
  # such as /run/dns-agent/socket. That folder is mounted.
  socket: ""
  # For a real TPM, the resource under which a device plugin offers /dev/tpmrm0.
  device: ""

# For a gateway that names the workloads of its own cluster by their service accounts' tokens.
# It needs ports.tls, ports.https or ports.quic. The cluster is then issuer 0.
trustCluster:
  # The name that the policy sees, in quotes: "{serviceaccount}.{namespace}.prod.example.com".
  identity: ""
  # What the workloads ask their tokens for. Give each gateway its own.
  audience: ""
  # Only for a cluster that does not let every service account read its public keys.
  createRoleBinding: false
  # Only with networkPolicy.egress: the API server's own addresses, such as 10.0.0.1/32, and port.
  apiServerNetworks: []
  apiServerPort: 6443

# Shows UPSTREAM the token of the pod's service account, in place of a key.
token:
  # The gateway's audience. Empty means no token.
  audience: ""
  # Kubernetes replaces the token in time, and allows no shorter life than this.
  expirationSeconds: 600

# Redis or Valkey, where any number of pods remember updates. Give url, existingSecret or
# neither. Without it or persistence, each pod remembers them by itself, until it stops.
replayStore:
  # redis://, redis+sentinel:// or redis+cluster://, with rediss for TLS, and no password.
  url: ""
  # A Secret with the whole URL, password included, under the entry that "key" names.
  existingSecret: ""
  key: url
  # For TLS: a Secret with the servers' authority as the entry ca.crt, and a
  # kubernetes.io/tls Secret with the certificate to show them. They may be the same one.
  caSecret: ""
  tlsSecret: ""

# Leases, and the names that register, claim and keyowner keep. Each of those needs
# persistence or replayStore. An empty value, or 0, leaves the setting's default.
leases:
  # Honours the Update Lease option on any granted update. register and claim always do.
  enabled: false
  # Bounds on what is granted, such as 30s, 2h and 336h.
  min: ""
  max: ""
  keyMax: ""
  maxNames: 0
  maxNamesPerSource: 0
  maxNamesPerKey: 0
  # Labels that nobody may take. [default, www] adds one, and [none] reserves none.
  reservedNames: []

# In the container. 0 turns DNS over TLS, HTTPS or QUIC off. http has the probes and metrics.
# For a port below 1024, the pod gets the sysctl net.ipv4.ip_unprivileged_port_start.
ports:
  dns: 5300
  tls: 0
  https: 0
  quic: 0
  http: 8053

# The pod's grace period is their sum, and five seconds more.
shutdown:
  # How long a stopping pod still serves, while the Service and load balancers take note.
  delaySeconds: 5
  # How long requests in progress then have.
  timeoutSeconds: 15

resources:
  requests:
    cpu: 50m
    memory: 64Mi
  limits:
    # Enough for the default limits. A cache, digests or validation need more: see docs/reference/limits.md.
    memory: 320Mi

securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
  seccompProfile:
    type: RuntimeDefault

# A setting can use these variables, as $(NAME). If one of them itself uses a setting, no
# setting can use that variable or those after it. A SIG0PROXY_ variable here wins over settings.
extraEnv: []
# For files that other settings name: routes' keys, CA files, trust anchors. Mount whole
# folders, outside /etc/sig0proxy: Kubernetes never updates a subPath.
extraVolumes: []
extraVolumeMounts: []

checks:
  # Whether a pod tries the new settings, keys and policy before an upgrade changes anything.
  # The image must have "check --offline". auto is true unless this chart is a dependency,
  # since the check cannot see Secrets that the parent makes in the same upgrade.
  beforeUpgrade: auto
  # Flags for the "sig0proxy check" that "helm test" runs, such as --unpublished.
  testArgs: []

# The values below apply only to mode: deployment. Those about pods also apply to the checks' pods.

replicaCount: 1
# How long a new pod must stay ready before the next old one is stopped.
minReadySeconds: 0

# A volume for the state file, with which a single pod remembers updates across restarts.
persistence:
  # Makes a claim, which Helm never deletes.
  enabled: false
  size: 1Gi
  # The default is the cluster's default class.
  storageClassName: ""
  annotations: {}
  # A claim of yours, to use instead. It turns persistence on by itself.
  existingClaim: ""

# The default is a rolling update that keeps every replica serving, or Recreate with
# persistence, and where signed updates are granted without a shared replay store. With
# hostNetwork, a rolling update stops one pod first, to free a node's ports.
strategy: {}

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  targetCPUUtilizationPercentage: 70

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

service:
  type: ClusterIP
  annotations: {}
  ports:
    dns: 53
    tls: 853
    https: 443
    quic: 853
  # For NodePort and LoadBalancer. With 0 the cluster chooses, and an upgrade from ClusterIP
  # then gives UDP and TCP different ports.
  nodePorts:
    dns: 0
    tls: 0
    https: 0
    quic: 0
  # For NodePort and LoadBalancer. Local keeps clients' source addresses. Cluster puts a
  # node's in their place, which ALLOW_FROM and the policy's networks may well trust.
  externalTrafficPolicy: Local
  clusterIP: ""
  ipFamilyPolicy: ""
  loadBalancerClass: ""
  loadBalancerSourceRanges: []

networkPolicy:
  enabled: false
  # NetworkPolicy peers. An empty list admits everyone.
  dnsFrom: []
  metricsFrom: []
  # NetworkPolicy egress rules. An empty list leaves egress open.
  egress: []

# A headless Service for ports.http. A serviceMonitor turns it on too.
metricsService:
  enabled: true
  annotations: {}

# Both need the Prometheus Operator.
serviceMonitor:
  enabled: false
  labels: {}
  interval: 30s
# The rules cover every sig0proxy that the Prometheus scrapes, so enable them in one release.
prometheusRule:
  enabled: false
  labels: {}

serviceAccount:
  create: false
  # The default is the Deployment's name with create, and otherwise the namespace's default.
  name: ""
  annotations: {}
  automountToken: false

# Serves on the node's own addresses, metrics included. The pod then gets no sysctl, so a port
# below 1024 needs net.ipv4.ip_unprivileged_port_start on the node.
hostNetwork: false
# The default is the cluster's DNS, also with hostNetwork.
dnsPolicy: ""
dnsConfig: {}

podSecurityContext:
  # This group may read the Secrets, and write to the state volume.
  fsGroup: 65532
imagePullSecrets: []
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# The default spreads the pods over nodes where it can.
topologySpreadConstraints: []
