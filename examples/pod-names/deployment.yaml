# Each pod has the name POD.web.NAMESPACE.prod.example.test for as long as it runs.
# See docs/guides/kubernetes-workloads.md for the gateway and the ConfigMap.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: web
automountServiceAccountToken: false
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: web
spec:
  replicas: 2
  selector:
    matchLabels: {app: web}
  template:
    metadata:
      labels: {app: web}
    spec:
      serviceAccountName: web
      initContainers:
        - name: sig0proxy
          image: registry.example.test/sig0proxy:0.1.0
          restartPolicy: Always
          args:
            - publish
            - $(POD).web.$(NAMESPACE).prod.example.test
            - "@tls://sig0proxy.default.svc"
            - --token-file=/etc/sig0proxy/token
            - --trust=/etc/sig0proxy/gateway.key
            - --address=$(ADDRESS)
            - --lease=2m
            - --ttl=30s
            # A renewal that fails is tried again this often, before the lease ends.
            - --interval=5s
          env:
            - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
            - {name: ADDRESS, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
          resources:
            requests: {cpu: 1m, memory: 16Mi}
            limits: {memory: 64Mi}
          securityContext: &restricted
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: sig0proxy, mountPath: /etc/sig0proxy, readOnly: true}
      containers:
        - name: app
          image: registry.example.test/app:1.0.0
          securityContext: *restricted
      volumes:
        - name: sig0proxy
          projected:
            sources:
              - serviceAccountToken: {path: token, audience: gateway.example.test, expirationSeconds: 600}
              - configMap: {name: gateway-key}
