{{- /*
Running pods keep their old policy if the new one is bad, so an upgrade would succeed, and
the next pod would not start. "helm template" renders no upgrade, and so none of this.
*/}}
{{- $wanted := dig "beforeUpgrade" "auto" (.Values.checks | default dict) | toString }}
{{- $dependency := contains "/charts/" .Template.BasePath }}
{{- if and .Release.IsUpgrade (or (eq $wanted "true") (and (eq $wanted "auto") (not $dependency))) }}
{{- $suffix := "-upgrade-check" }}
{{- $check := dict "Chart" .Chart "Release" .Release "Values" (deepCopy .Values) "configSuffix" $suffix }}
{{- include "sig0proxy.adaptForCheck" $check }}
{{- /* A running pod has the TPM, and this upgrade may be the one that makes the account. */}}
{{- $_ := unset ($check.Values.keyHolder | default dict) "device" }}
{{- if and (.Values.serviceAccount).create (not (lookup "v1" "ServiceAccount" .Release.Namespace (include "sig0proxy.serviceAccount" .))) }}
  {{- $_ := unset $check.Values "serviceAccount" }}
{{- end }}

{{- $first := dict "helm.sh/hook" "pre-upgrade" "helm.sh/hook-weight" "-1" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
{{- include "sig0proxy.configMaps" (dict "root" $check "annotations" $first) }}
{{- include "sig0proxy.checkPod" (dict "root" $check "hook" "pre-upgrade" "suffix" $suffix "args" (list "check" "--offline")) }}
{{- end }}
