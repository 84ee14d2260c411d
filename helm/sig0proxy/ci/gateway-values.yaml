# The smallest gateway: SIG(0) updates in front of a server that knows only TSIG.
# One pod, which remembers updates until it stops; persistence.enabled makes that last.
settings:
  UPSTREAM: 192.0.2.53
  KEY_ZONES: example.test

policy:
  rules: |
    grant *.hosts.example.test self . A AAAA;

keys:
  hostSecret: gateway-host-key
  upstreamTSIGSecret: gateway-tsig
