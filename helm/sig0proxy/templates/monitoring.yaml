{{- /* Metrics have a Service of their own, so that no load balancer publishes them. */}}
{{- $component := dict "app.kubernetes.io/component" "metrics" }}
{{- $service := .Values.metricsService | default dict }}
{{- if and (eq .Values.mode "deployment") (or .Values.serviceMonitor.enabled (dig "enabled" true $service)) }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "sig0proxy.metadata" (dict "root" . "suffix" "-metrics" "labels" $component "annotations" $service.annotations) | nindent 2 }}
spec:
  clusterIP: None
  selector:
    {{- include "sig0proxy.selectorLabels" . | nindent 4 }}
  ports:
    - {name: metrics, port: {{ .Values.ports.http }}, targetPort: sig0proxy-http, protocol: TCP}
{{- end }}
{{- if and (eq .Values.mode "deployment") .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "sig0proxy.metadata" (dict "root" . "labels" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "sig0proxy.selectorLabels" . | nindent 6 }}
      {{- toYaml $component | nindent 6 }}
  endpoints:
    - {port: metrics, path: /metrics, interval: {{ .Values.serviceMonitor.interval }}}
{{- end }}
{{- if and (eq .Values.mode "deployment") .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "sig0proxy.metadata" (dict "root" . "labels" .Values.prometheusRule.labels) | nindent 2 }}
spec:
  {{- .Files.Get "alerts.yaml" | fromYaml | toYaml | nindent 2 }}
{{- end }}
