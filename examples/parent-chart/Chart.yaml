apiVersion: v2
name: app
description: A chart that puts the sig0proxy sidecar in its own pods
version: 0.1.0
dependencies:
  - name: sig0proxy
    version: 0.1.0
    repository: file://../../helm/sig0proxy
