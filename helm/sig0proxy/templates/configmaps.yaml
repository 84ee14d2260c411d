{{- /* The pods carry no checksum of these: the proxy reloads them without a restart. */}}
{{- with .Values.policy.rules }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "sig0proxy.metadata" (dict "root" $ "suffix" "-policy") | nindent 2 }}
data:
  {{- dict "policy.conf" (print (trim .) "\n") | toYaml | nindent 2 }}
{{- end }}
{{- with .Values.keys.trusted }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "sig0proxy.metadata" (dict "root" $ "suffix" "-trusted") | nindent 2 }}
data:
  {{- dict "trusted.keys" (print (trim .) "\n") | toYaml | nindent 2 }}
{{- end }}
