{{- if and (eq .Values.mode "deployment") (.Values.serviceAccount).create }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- $name := include "sig0proxy.serviceAccount" . }}
  {{- include "sig0proxy.metadata" (dict "root" . "name" $name "annotations" .Values.serviceAccount.annotations) | nindent 2 }}
automountServiceAccountToken: false
{{- end }}
