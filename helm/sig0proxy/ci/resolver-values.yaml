# A resolver for clients that know nothing of signatures: every answer must be signed by
# the gateway. It grants no updates, so its pods need no shared store.
replicaCount: 3

settings:
  UPSTREAM: 192.0.2.10
  UPSTREAM_SIGN: sigzero
  UPSTREAM_SIGN_QUERIES: true
  UPSTREAM_SIGNER: gateway.example.test
  CACHE_SIZE: 50000

keys:
  hostSecret: sig0proxy-host-key
  trustedConfigMap: gateway-key

networkPolicy:
  enabled: true
  dnsFrom:
    - namespaceSelector: {}
