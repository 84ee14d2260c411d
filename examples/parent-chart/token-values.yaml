# With these, the sidecar shows its pod's token in place of a key. See docs/guides/kubernetes-workloads.md.
sig0proxy:
  settings:
    UPSTREAM: tls://sig0proxy.default.svc
  token:
    audience: gateway.example.test
  policy:
    # The gateway limits this to the names of the pod's service account.
    rules: |
      grant 127.0.0.1 subdomain prod.example.test A AAAA TXT;
  keys:
    hostSecret: ""
