{{- if and (eq .Values.mode "deployment") .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "sig0proxy.metadata" (dict "root" .) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "sig0proxy.selectorLabels" . | nindent 6 }}
  policyTypes: [Ingress{{ if $policy.egress }}, Egress{{ end }}]
  ingress:
    - ports:
        {{- range include "sig0proxy.dnsPorts" . | fromYamlArray }}
        - {port: {{ get $.Values.ports .kind }}, protocol: {{ .protocol }}}
        {{- end }}
      {{- with $policy.dnsFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    - ports:
        - {port: {{ .Values.ports.http }}, protocol: TCP}
      {{- with $policy.metricsFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
  {{- if $policy.egress }}
  egress:
    {{- include "sig0proxy.egress" . | nindent 4 }}
  {{- end }}
{{- end }}
