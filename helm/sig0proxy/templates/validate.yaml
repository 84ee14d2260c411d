{{- /* What values.schema.json cannot say, or cannot explain. This file renders nothing. */}}
{{- $names := list }}
{{- range $name, $value := .Values.settings }}
  {{- if hasPrefix "SIG0PROXY_" $name }}
    {{- fail (printf "settings.%s: leave out the prefix SIG0PROXY_" $name) }}
  {{- else if include "sig0proxy.text" $value }}
    {{- $names = append $names $name }}
  {{- end }}
{{- end }}
{{- range .Values.extraEnv }}
  {{- if hasPrefix "SIG0PROXY_" .name }}
    {{- $names = append $names (trimPrefix "SIG0PROXY_" .name) }}
  {{- end }}
{{- end }}

{{- /* The checks on replays and the grace period hold only if the chart sees these. */}}
{{- range $setting, $value := include "sig0proxy.ownSettings" . | fromYaml }}
  {{- if has $setting $names }}
    {{- fail (printf "SIG0PROXY_%s cannot be given in settings or extraEnv; use the value %s" $setting $value) }}
  {{- end }}
{{- end }}
{{- range .Values.extraVolumeMounts }}
  {{- if regexMatch "^/etc/sig0proxy(/|$)" (clean (print "/" .mountPath)) }}
    {{- fail (printf "extraVolumeMounts: %s would hide the chart's own files; mount it outside /etc/sig0proxy" .mountPath) }}
  {{- end }}
  {{- $state := include "sig0proxy.stateDir" $ }}
  {{- if and (include "sig0proxy.claim" $) (hasPrefix (print $state "/") (print (clean (print "/" .mountPath)) "/")) }}
    {{- fail (printf "extraVolumeMounts: %s would hide the state file; mount it outside %s" .mountPath $state) }}
  {{- end }}
{{- end }}

{{- if not (has "UPSTREAM" $names) }}
  {{- fail "settings.UPSTREAM is required; give the server to forward to, such as 192.0.2.53" }}
{{- end }}
{{- if and .Values.policy.rules .Values.policy.existingConfigMap }}
  {{- fail "policy.rules and policy.existingConfigMap are both set; keep one of them" }}
{{- end }}
{{- if and (or .Values.ports.tls .Values.ports.https .Values.ports.quic) (not (or .Values.keys.tlsSecret .Values.keys.hostSecret)) }}
  {{- fail "ports.tls, ports.https and ports.quic need a certificate; set keys.tlsSecret or keys.hostSecret" }}
{{- end }}
{{- include "sig0proxy.validateHolder" (dict "root" . "names" $names) }}
{{- include "sig0proxy.validateTokens" (dict "root" . "names" $names) }}

{{- /* The URL is checked here because the schema's error would print it. */}}
{{- with .Values.replayStore }}
  {{- if and .url .existingSecret }}
    {{- fail "replayStore.url and replayStore.existingSecret are both set; keep one of them" }}
  {{- else if regexMatch "@|[?&][a-z_]*password=" .url }}
    {{- fail "replayStore.url has a user or password; put the URL in a Secret, and name that in replayStore.existingSecret" }}
  {{- else if not (regexMatch `^(rediss?(\+sentinel|\+cluster)?://.+)?$` .url) }}
    {{- fail "replayStore.url must begin with redis://, redis+sentinel:// or redis+cluster://, or the same with rediss for TLS; leave it empty for no Redis" }}
  {{- else if and (or .caSecret .tlsSecret) (not (or .existingSecret (hasPrefix "rediss" .url))) }}
    {{- fail "replayStore.caSecret and replayStore.tlsSecret need a URL that begins with rediss" }}
  {{- else if and (or .url .existingSecret) (include "sig0proxy.claim" $) }}
    {{- fail "replayStore and persistence are both set, and the volume would go unused; keep one of them" }}
  {{- end }}
{{- end }}

{{- range $setting, $_ := include "sig0proxy.leaseSettings" . | fromYaml }}
  {{- if has $setting $names }}
    {{- fail (printf "SIG0PROXY_%s is set both by the value leases and in settings or extraEnv; keep one of them" $setting) }}
  {{- end }}
{{- end }}
{{- if not (or .Values.replayStore.url .Values.replayStore.existingSecret (include "sig0proxy.claim" .) (has "STATE_DIR" $names)) }}
  {{- with include "sig0proxy.lastingStoreReason" . }}
    {{- $volume := ternary "settings.STATE_DIR" "persistence.enabled" (eq $.Values.mode "sidecar") }}
    {{- fail (printf "%s, and leases and owners must outlive the pod. Set %s, or replayStore.url or replayStore.existingSecret to a Redis or Valkey." . $volume) }}
  {{- end }}
{{- end }}

{{- if eq .Values.mode "deployment" }}
  {{- if and .Values.autoscaling.enabled (gt (int .Values.autoscaling.minReplicas) (int .Values.autoscaling.maxReplicas)) }}
    {{- fail "autoscaling.minReplicas is more than autoscaling.maxReplicas" }}
  {{- end }}
  {{- include "sig0proxy.refuseReplays" . }}
  {{- if .Release.IsUpgrade }}
    {{- include "sig0proxy.refuseLostPorts" . }}
  {{- end }}
{{- else if include "sig0proxy.claim" . }}
  {{- fail "persistence is for mode: deployment; give a sidecar a volume of its pod's in extraVolumeMounts, and name that in settings.STATE_DIR" }}
{{- else if semverCompare "<1.29.0-0" .Capabilities.KubeVersion.Version }}
  {{- fail "mode: sidecar needs Kubernetes 1.29 or later, for native sidecars" }}
{{- end }}
