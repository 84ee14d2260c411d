{{/* keyHolder, which the values of an older release may lack. */}}
{{- define "sig0proxy.holder" }}
{{- merge dict (.Values.keyHolder | default dict) (dict "kind" "" "socket" "" "device" "") | toYaml }}
{{- end }}

{{/* The folder of the holder's socket, in the container. */}}
{{- define "sig0proxy.holderDir" }}/run/sig0proxy-holder{{ end }}

{{/* The entry of keys.hostSecret that HOST_KEY names. */}}
{{- define "sig0proxy.hostKeyEntry" }}
{{- get (dict "" "host.private" "agent" "host.key" "tpm" "host.tpm") (include "sig0proxy.holder" . | fromYaml).kind }}
{{- end }}

{{/* The container's resources. A device plugin gives it the TPM as one of them. */}}
{{- define "sig0proxy.resources" }}
{{- $resources := .Values.resources | default dict | deepCopy }}
{{- with (include "sig0proxy.holder" . | fromYaml).device }}
  {{- $_ := set $resources "limits" (set ($resources.limits | default dict) . 1) }}
{{- end }}
{{- toYaml $resources }}
{{- end }}

{{/* Takes the root, and the names of the settings that the values give. */}}
{{- define "sig0proxy.validateHolder" }}
{{- $holder := include "sig0proxy.holder" .root | fromYaml }}
{{- $setting := print "HOST_KEY_" (upper $holder.kind) }}
{{- if and (not $holder.kind) (or $holder.socket $holder.device) }}
  {{- fail "keyHolder.socket and keyHolder.device need keyHolder.kind, which is agent or tpm" }}
{{- else if not $holder.kind }}
{{- else if not .root.Values.keys.hostSecret }}
  {{- fail (printf "keyHolder needs keys.hostSecret, a Secret with the entry %s" (include "sig0proxy.hostKeyEntry" .root)) }}
{{- else if and $holder.device (or $holder.socket (eq $holder.kind "agent")) }}
  {{- fail "keyHolder.device is for a TPM that has no keyHolder.socket" }}
{{- else if and $holder.socket (has $setting .names) }}
  {{- fail (printf "keyHolder.socket and settings.%s are both set; keep one of them" $setting) }}
{{- else if not (or $holder.socket $holder.device (has $setting .names)) }}
  {{- fail (printf "the pod could not reach its keyHolder; set keyHolder.socket or keyHolder.device, or name one of extraVolumeMounts in settings.%s" $setting) }}
{{- end }}
{{- end }}
