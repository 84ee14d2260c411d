apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/instance: {{ .Release.Name }}
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: {{ .Release.Name }}
    spec:
      {{- with include "sig0proxy.sysctls" .Subcharts.sig0proxy }}
      securityContext:
        sysctls:
          {{- . | nindent 10 }}
      {{- end }}
      initContainers:
        {{- include "sig0proxy.sidecar" .Subcharts.sig0proxy | nindent 8 }}
      containers:
        # It sends its updates to 127.0.0.1:5300.
        - name: app
          image: registry.example.test/app:1.0.0
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
      volumes:
        {{- include "sig0proxy.volumes" .Subcharts.sig0proxy | trim | nindent 8 }}
