{{/* The settings that the value leases makes. Under --reuse-values, it may be missing. */}}
{{- define "sig0proxy.leaseSettings" }}
{{- $names := dict
  "enabled" "LEASES" "min" "LEASE_MIN" "max" "LEASE_MAX" "keyMax" "KEY_LEASE_MAX" "reservedNames" "RESERVED_NAMES"
  "maxNames" "MAX_NAMES" "maxNamesPerSource" "MAX_NAMES_PER_SOURCE" "maxNamesPerKey" "MAX_NAMES_PER_KEY" }}
{{- range $key, $value := .Values.leases }}
  {{- if $value }}
{{ get $names $key }}: {{ include "sig0proxy.text" $value | quote }}
  {{- end }}
{{- end }}
{{- end }}

{{/* Why the proxy would not start without a volume or Redis, or nothing. */}}
{{- define "sig0proxy.lastingStoreReason" }}
{{- $setting := get (.Values.settings | default dict) "LEASES" | toString | lower }}
{{- if or (get (.Values.leases | default dict) "enabled") (has $setting (list "true" "t" "1")) }}
  {{- print "leases are on" }}
{{- else }}
  {{- $words := include "sig0proxy.policyWords" .Values.policy.rules | fromJsonArray }}
  {{- $padded := concat $words (list "" "") }}
  {{- $rule := "" }}
  {{- range $i, $verb := $words }}
    {{- if and (has $verb (list "register" "claim")) (include "sig0proxy.isNetwork" (index $padded (add $i 1))) }}
      {{- $rule = $verb }}
    {{- else if and (eq $verb "grant") (eq (index $padded (add $i 2)) "keyowner") }}
      {{- $rule = "keyowner" }}
    {{- end }}
  {{- end }}
  {{- with $rule }}{{ printf "policy.rules has a %s rule" . }}{{ end }}
{{- end }}
{{- end }}
