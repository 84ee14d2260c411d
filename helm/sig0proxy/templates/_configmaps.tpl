{{/* The ConfigMaps of the policy and keys that the values hold. It takes a dict: root, and if need be annotations. */}}
{{- define "sig0proxy.configMaps" }}
{{- $values := .root.Values }}
{{- range list (list "policy" "policy.conf" $values.policy.rules) (list "trusted" "trusted.keys" $values.keys.trusted) }}
{{- if last . }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- $suffix := print ($.root.configSuffix | default "") "-" (first .) }}
  {{- include "sig0proxy.metadata" (dict "root" $.root "suffix" $suffix "annotations" $.annotations) | nindent 2 }}
data:
  {{- dict (index . 1) (print (trim (last .)) "\n") | toYaml | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}
