# A public gateway: several pods that share Redis, DNS over TLS, HTTPS and QUIC, and monitoring.
settings:
  UPSTREAM: 192.0.2.53
  KEY_ZONES: example.test
  # Anyone may send a signed request. Unsigned queries are for these networks.
  ALLOW_FROM: [127.0.0.0/8, 198.51.100.0/24]

policy:
  existingConfigMap: gateway-policy

keys:
  hostSecret: gateway-host-key
  upstreamTSIGSecret: gateway-tsig
  clientTSIGSecret: gateway-clients
  trustedConfigMap: gateway-trusted-keys
  tlsSecret: gateway-tls

replayStore:
  existingSecret: gateway-redis

ports:
  tls: 8853
  https: 8443
  quic: 8853

autoscaling:
  enabled: true
  minReplicas: 2
  maxReplicas: 6

resources:
  requests:
    cpu: 500m

service:
  type: LoadBalancer

networkPolicy:
  enabled: true
  metricsFrom:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring}
  egress:
    - to:
        - ipBlock: {cidr: 192.0.2.53/32}
      ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
    - to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: redis}
      ports:
        - {port: 6379, protocol: TCP}
    # The cluster's DNS, to find Redis.
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: kube-system}
      ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}

serviceMonitor:
  enabled: true

prometheusRule:
  enabled: true
