{{- if eq .Values.mode "deployment" }}
{{- /* "helm template | kubectl apply" makes these pods too, and cannot change one. So their names follow the values. */}}
{{- $version := print (toJson .Values) .Chart.Version | sha256sum | trunc 6 }}

{{- /* The keys, the store and the upstreams, with the release's own settings. */}}
{{- $check := dict "Chart" .Chart "Release" .Release "Values" (deepCopy .Values) }}
{{- include "sig0proxy.adaptForCheck" $check }}
{{- $args := prepend ((.Values.checks).testArgs | default list) "check" }}
{{- include "sig0proxy.checkPod" (dict "root" $check "hook" "test" "suffix" (print "-test-" $version) "args" $args) }}

{{- /* That the Service answers, as the upstream of a proxy with no other settings, unless it is closed to this pod. */}}
{{- if not (or (and .Values.networkPolicy.enabled .Values.networkPolicy.dnsFrom) (.Values.settings).PROXY_PROTOCOL_FROM) }}
{{- $service := printf "%s.%s.svc:%v" (include "sig0proxy.fullname" .) .Release.Namespace .Values.service.ports.dns }}
{{- $values := omit (deepCopy $check.Values) "leases" "keyHolder" "trustCluster" "token" "extraEnv" "extraVolumes" "extraVolumeMounts" "dnsPolicy" "dnsConfig" }}
{{- $_ := set $values "settings" (dict "UPSTREAM" $service) }}
{{- $_ := set $values "ports" (pick $values.ports "dns" "http") }}
{{- range list "keys" "policy" "replayStore" }}{{ $_ := set $values . dict }}{{ end }}
{{- $client := dict "Chart" .Chart "Release" .Release "Values" $values }}
{{- include "sig0proxy.checkPod" (dict "root" $client "hook" "test" "suffix" (print "-test-service-" $version) "args" (list "check")) }}
{{- end }}
{{- end }}
