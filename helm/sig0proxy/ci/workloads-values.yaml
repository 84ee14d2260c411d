# A gateway that gives each service account of its cluster a name, and all that is below it.
settings:
  UPSTREAM: 192.0.2.53

trustCluster:
  identity: "{serviceaccount}.{namespace}.prod.example.test"
  audience: gateway.example.test

policy:
  rules: |
    grant *.prod.example.test selfsub . A AAAA TXT;

# Tokens come only over an encrypted port. The host key makes its certificate.
ports:
  tls: 8853

keys:
  hostSecret: gateway-host-key
  upstreamTSIGSecret: gateway-tsig

# With a lease, a pod's name ends even if the pod cannot withdraw it.
leases:
  enabled: true
persistence:
  enabled: true
