{{- if and (.Values.trustCluster).identity .Values.trustCluster.createRoleBinding }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  {{- $name := print .Release.Namespace ":" (include "sig0proxy.fullname" .) }}
  {{- omit (include "sig0proxy.metadata" (dict "root" . "name" $name) | fromYaml) "namespace" | toYaml | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: system:service-account-issuer-discovery
subjects:
  - kind: ServiceAccount
    name: {{ include "sig0proxy.serviceAccount" . | default "default" | quote }}
    namespace: {{ .Release.Namespace | quote }}
{{- end }}
