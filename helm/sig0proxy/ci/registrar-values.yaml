# A gateway at which devices register by SRP, and hosts claim names, with keys of their own.
settings:
  UPSTREAM: 192.0.2.53
  KEY_ZONES: example.test

policy:
  rules: |
    register fd00::/8   iot.example.test;
    claim    10.0.0.0/8 dyn.example.test A AAAA;
    grant *.hosts.example.test self . A AAAA;

keys:
  hostSecret: gateway-host-key
  upstreamTSIGSecret: gateway-tsig

leases:
  enabled: true
  max: 1h
  maxNamesPerSource: 2000
  reservedNames: [default, www, mail]

# Leases and owners must outlive the pod. For more than one pod, set replayStore instead.
persistence:
  enabled: true
