{{- if eq .Values.mode "deployment" }}
{{- $service := .Values.service }}
apiVersion: v1
kind: Service
metadata:
  {{- include "sig0proxy.metadata" (dict "root" . "annotations" $service.annotations) | nindent 2 }}
spec:
  type: {{ $service.type }}
  {{- if ne $service.type "ClusterIP" }}
  externalTrafficPolicy: {{ $service.externalTrafficPolicy }}
  {{- end }}
  {{- range $field, $value := pick $service "clusterIP" "ipFamilyPolicy" "loadBalancerClass" "loadBalancerSourceRanges" }}
  {{- with $value }}
  {{- dict $field . | toYaml | nindent 2 }}
  {{- end }}
  {{- end }}
  selector:
    {{- include "sig0proxy.selectorLabels" . | nindent 4 }}
  ports:
    {{- include "sig0proxy.servicePorts" . | trim | nindent 4 }}
{{- end }}
