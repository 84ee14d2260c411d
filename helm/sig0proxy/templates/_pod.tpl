{{/* The service account's name, or nothing for the namespace's default. */}}
{{- define "sig0proxy.serviceAccount" }}
{{- with .Values.serviceAccount }}
  {{- if .name }}{{ .name }}{{ else if .create }}{{ include "sig0proxy.fullname" $ }}{{ end }}
{{- end }}
{{- end }}

{{/* What the specs of the Deployment's pods and of the checks have in common. */}}
{{- define "sig0proxy.podSpec" -}}
automountServiceAccountToken: {{ (.Values.serviceAccount).automountToken | default false }}
enableServiceLinks: false
{{- $fields := pick .Values "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" "hostNetwork" "dnsPolicy" "dnsConfig" }}
{{- $_ := set $fields "serviceAccountName" (include "sig0proxy.serviceAccount" .) }}
{{- $_ := set $fields "securityContext" (include "sig0proxy.podSecurityContext" . | fromYaml) }}
{{- if and .Values.hostNetwork (not .Values.dnsPolicy) }}
  {{- $_ := set $fields "dnsPolicy" "ClusterFirstWithHostNet" }}
{{- end }}
{{- range $field, $value := $fields }}
{{- with $value }}
{{ dict $field . | toYaml }}
{{- end }}
{{- end }}
{{- with include "sig0proxy.volumes" . | trim }}
volumes:
  {{- . | nindent 2 }}
{{- end }}
{{- end }}
