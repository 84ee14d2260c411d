{{- /*
Without its state file, a gateway's leases never end, so Helm must not delete the claim. An
earlier chart made it without the annotation that says so. The claim therefore stays in the
release for as long as it exists, even if the values no longer ask for it.
*/}}
{{- $values := .Values.persistence | default dict }}
{{- $wanted := and $values.enabled (not $values.existingClaim) }}
{{- $live := dict }}
{{- if and .Release.IsUpgrade (eq .Values.mode "deployment") }}
  {{- $live = lookup "v1" "PersistentVolumeClaim" .Release.Namespace (print (include "sig0proxy.fullname" .) "-state") }}
{{- end }}
{{- $ours := eq (dig "metadata" "annotations" "meta.helm.sh/release-name" "" $live) .Release.Name }}

{{- if or $wanted (and $ours (not $live.metadata.deletionTimestamp)) }}
{{- $class := $values.storageClassName }}
{{- $size := $values.size | default "1Gi" }}
{{- if not $wanted }}
  {{- $size = $live.spec.resources.requests.storage }}
  {{- /*
  A class cannot be taken away. So one that Helm has named must stay, and one that the cluster
  chose must not be named, or a rollback would fail.
  */}}
  {{- $class = "" }}
  {{- range $live.metadata.managedFields }}
    {{- if and (ne .manager "kube-controller-manager") (hasKey (dig "fieldsV1" "f:spec" dict .) "f:storageClassName") }}
      {{- $class = $live.spec.storageClassName }}
    {{- end }}
  {{- end }}
{{- end }}
{{- $annotations := merge dict ($values.annotations | default dict) (dict "helm.sh/resource-policy" "keep") }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "sig0proxy.metadata" (dict "root" . "suffix" "-state" "annotations" $annotations) | nindent 2 }}
spec:
  accessModes: [ReadWriteOnce]
  {{- with $class }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ $size }}
{{- end }}
