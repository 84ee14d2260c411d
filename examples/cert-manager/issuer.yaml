# Answers DNS-01 challenges through the sidecar in values.yaml.
apiVersion: cert-manager.io/v1
kind: ClusterIssuer
metadata:
  name: sig0proxy
spec:
  acme:
    server: https://acme.example.test/directory
    privateKeySecretRef:
      name: sig0proxy-acme-account
    solvers:
      - dns01:
          rfc2136:
            nameserver: 127.0.0.1:5300
            tsigKeyName: cert-manager
            # The default is HMACMD5.
            tsigAlgorithm: HMACSHA256
            tsigSecretSecretRef:
              name: sig0proxy-tsig
              key: secret
