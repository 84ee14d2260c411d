sig0proxy:
  mode: sidecar
  image:
    repository: registry.example.test/sig0proxy
  settings:
    UPSTREAM: 192.0.2.10
    UPSTREAM_SIGN: sigzero
    UPSTREAM_SIGN_QUERIES: true
    UPSTREAM_SIGNER: gateway.example.test
  policy:
    rules: |
      grant 127.0.0.1 subdomain k8s.example.test A AAAA TXT;
  checks:
    # The check's pod can start, since this chart makes none of the Secrets below.
    beforeUpgrade: true
  keys:
    hostSecret: sig0proxy-host-key
    trustedConfigMap: gateway-key
