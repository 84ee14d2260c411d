{{- if eq .Values.mode "deployment" }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "sig0proxy.metadata" (dict "root" .) | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicaCount }}
  {{- end }}
  {{- with .Values.minReadySeconds }}
  minReadySeconds: {{ . }}
  {{- end }}
  strategy:
    {{- if .Values.strategy }}
    {{- toYaml .Values.strategy | nindent 4 }}
    {{- else if include "sig0proxy.singlePodReason" . }}
    type: Recreate
    {{- else }}
    type: RollingUpdate
    rollingUpdate: {{ if .Values.hostNetwork }}{maxSurge: 0, maxUnavailable: 1}{{ else }}{maxSurge: 25%, maxUnavailable: 0}{{ end }}
    {{- end }}
  selector:
    matchLabels:
      {{- include "sig0proxy.selectorLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "sig0proxy.selectorLabels" . | fromYaml) (.Values.podLabels | default dict) (.Values.commonLabels | default dict) | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "sig0proxy.podSpec" . | nindent 6 }}
      terminationGracePeriodSeconds: {{ include "sig0proxy.gracePeriod" . }}
      containers:
        - {{ include "sig0proxy.container" . | indent 10 | trim }}
          readinessProbe:
            httpGet: {path: /readyz, port: sig0proxy-http}
            periodSeconds: 5
            timeoutSeconds: 3
      topologySpreadConstraints:
        {{- with .Values.topologySpreadConstraints }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "sig0proxy.selectorLabels" . | nindent 14 }}
        {{- end }}
{{- end }}
