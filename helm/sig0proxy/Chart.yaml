apiVersion: v2
name: sig0proxy
description: A DNS forwarder that verifies and makes SIG(0), SIGZERO and TSIG signatures
type: application
version: 0.1.0
appVersion: 0.1.0
# From 1.26 on, one LoadBalancer Service may have both UDP and TCP.
kubeVersion: ">=1.26.0-0"
keywords: [dns, sig0, tsig, rfc2136]
