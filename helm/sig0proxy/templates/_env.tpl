{{/* The settings that the chart makes, each with the value that it is made from. */}}
{{- define "sig0proxy.ownSettings" }}
LISTEN: ports
HTTP_LISTEN: ports.http
SHUTDOWN_DELAY: shutdown.delaySeconds
SHUTDOWN_TIMEOUT: shutdown.timeoutSeconds
POLICY: policy.rules
POLICY_FILE: policy.existingConfigMap
REPLAY_STORE: replayStore
REPLAY_STORE_CA_FILE: replayStore.caSecret
REPLAY_STORE_CERT: replayStore.tlsSecret
REPLAY_STORE_KEY: replayStore.tlsSecret
{{- if eq .Values.mode "deployment" }}
STATE_DIR: persistence
{{- end }}
HOST_KEY: keys.hostSecret
UPSTREAM_TSIG_KEY: keys.upstreamTSIGSecret
TSIG_KEYS: keys.clientTSIGSecret
TRUSTED_KEYS: keys.trusted
TLS_CERT: keys.tlsSecret
TLS_KEY: keys.tlsSecret
{{- end }}

{{/*
The settings that take off, which YAML reads as false. The list comes from:
go test ./internal/daemon/config -run Chart -write
*/}}
{{- define "sig0proxy.offSettings" }}
- "^DNSSEC$"
- "^LOG_LEVEL$"
- "^TRANSFER_DIGEST$"
{{- end }}

{{- define "sig0proxy.env" }}
{{- /*
A sidecar signs for whoever reaches it, so its DNS stays on localhost; probes come to
the pod's address. It is stopped after its clients, and so has nobody to wait for.
*/}}
{{- $sidecar := eq .Values.mode "sidecar" }}
{{- $host := ternary "127.0.0.1" "" $sidecar }}
{{- $listen := list (printf "%s:%v" $host .Values.ports.dns) }}
{{- range $scheme := list "tls" "https" "quic" }}
  {{- with get $.Values.ports $scheme }}
    {{- $listen = append $listen (printf "%s://%s:%v" $scheme $host .) }}
  {{- end }}
{{- end }}
{{- $settings := dict
  "LISTEN" $listen
  "HTTP_LISTEN" (printf ":%v" .Values.ports.http)
  "SHUTDOWN_DELAY" (printf "%vs" (ternary 0 .Values.shutdown.delaySeconds $sidecar))
  "SHUTDOWN_TIMEOUT" (printf "%vs" .Values.shutdown.timeoutSeconds) }}
{{- range $folder := include "sig0proxy.folders" . | fromYamlArray }}
  {{- range $setting, $file := $folder.settings }}
    {{- $path := clean (printf "/etc/sig0proxy/%s/%s" $folder.name $file) }}
    {{- $_ := set $settings $setting (append (get $settings $setting | default list) $path) }}
  {{- end }}
{{- end }}
{{- $holder := include "sig0proxy.holder" . | fromYaml }}
{{- if and $holder.kind $settings.HOST_KEY }}
  {{- $_ := set $settings "HOST_KEY" (print $holder.kind ":" (first $settings.HOST_KEY)) }}
{{- end }}
{{- with $holder.socket }}
  {{- $_ := set $settings (print "HOST_KEY_" (upper $holder.kind)) (print (include "sig0proxy.holderDir" $) "/" (base .)) }}
{{- end }}
{{- with .Values.replayStore.url }}
  {{- $_ := set $settings "REPLAY_STORE" . }}
{{- end }}
{{- if include "sig0proxy.claim" . }}
  {{- $_ := set $settings "STATE_DIR" (include "sig0proxy.stateDir" .) }}
{{- end }}
{{- $given := .Values.settings | default dict }}
{{- if eq (include "sig0proxy.text" $given.DNSSEC | trim | lower) "validate" }}
  {{- $zones := append (.Values.clusterZones | default list) (include "sig0proxy.text" $given.DNSSEC_INSECURE_ZONES) }}
  {{- $_ := set $settings "DNSSEC_INSECURE_ZONES" (compact $zones) }}
{{- end }}

{{- /* $(NAME) can only refer to a variable that comes earlier. extraEnv wins over a setting of its name. */}}
{{- $before := list }}
{{- $after := list }}
{{- $overridden := list }}
{{- range .Values.extraEnv }}
  {{- if or $after (contains "$(SIG0PROXY_" (toString .value)) }}
    {{- $after = append $after . }}
  {{- else }}
    {{- $before = append $before . }}
    {{- $overridden = append $overridden .name }}
  {{- end }}
{{- end }}
{{- with $before }}
{{ toYaml . }}
{{- end }}
{{- $takesOff := include "sig0proxy.offSettings" . | fromYamlArray | join "|" }}
{{- range $name, $value := merge $settings (include "sig0proxy.leaseSettings" . | fromYaml) (include "sig0proxy.clusterIssuerSettings" . | fromYaml) $given }}
{{- if and (eq (toJson $value) "false") (regexMatch $takesOff $name) }}
  {{- $value = "off" }}
{{- end }}
{{- if has (print "SIG0PROXY_" $name) $overridden }}
  {{- $value = "" }}
{{- end }}
{{- with include "sig0proxy.text" $value }}
- name: SIG0PROXY_{{ $name }}
  value: {{ quote . }}
{{- end }}
{{- end }}
{{- with .Values.replayStore.existingSecret }}
- name: SIG0PROXY_REPLAY_STORE
  valueFrom:
    secretKeyRef: {name: {{ quote . }}, key: {{ quote $.Values.replayStore.key }}}
{{- end }}
{{- with $after }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/* A value as a setting, with null as nothing. Numbers go through JSON, or a million would be 1e+06. */}}
{{- define "sig0proxy.text" }}
{{- if kindIs "slice" . }}{{ join "," . }}
{{- else if kindIs "string" . }}{{ . }}
{{- else if not (kindIs "invalid" .) }}{{ toJson . }}
{{- end }}
{{- end }}
