{{/*
Why only one pod may run at a time, or nothing if any number may. A policy that the
chart cannot see counts as one that grants signed updates.
*/}}
{{- define "sig0proxy.singlePodReason" }}
{{- if include "sig0proxy.claim" . }}
  {{- print "persistence is on" }}
{{- else if not (or .Values.replayStore.url .Values.replayStore.existingSecret) }}
  {{- if .Values.policy.existingConfigMap }}
    {{- print "policy.existingConfigMap may grant signed updates" }}
  {{- else if include "sig0proxy.grantsSignedUpdates" .Values.policy.rules }}
    {{- print "policy.rules grants signed updates" }}
  {{- end }}
{{- end }}
{{- end }}

{{/* A policy's words, in JSON. It splits them as the proxy does, so that no quote or comment can hide a rule. */}}
{{- define "sig0proxy.policyWords" }}
{{- $comment := `#[^\n]*|//[^\n]*|/\*.*?\*/` }}
{{- $word := `"(\\.|[^"\\])*"|(\\.|[^\s\v{};"#\\])+` }}
{{- $words := list }}
{{- range regexFindAll (printf "(?s)%s|%s" $comment $word) (lower .) -1 }}
  {{- if not (regexMatch `^(#|//|/\*)` .) }}
    {{- $words = append $words (trimAll `"` .) }}
  {{- end }}
{{- end }}
{{- toJson $words }}
{{- end }}

{{- define "sig0proxy.isNetwork" }}
{{- if regexMatch `^([0-9.]*[0-9]|[0-9a-f]*:[0-9a-f:.]*[0-9a-f:])(/[0-9]+)?$` . }}yes{{ end }}
{{- end }}

{{/*
Some text if a policy has a grant that is neither for a network, which matches only
unsigned requests, nor for transfers or NOTIFY.
*/}}
{{- define "sig0proxy.grantsSignedUpdates" }}
{{- $words := include "sig0proxy.policyWords" . | fromJsonArray }}
{{- $padded := concat $words (list "" "") }}
{{- range $i, $verb := $words }}
  {{- if eq $verb "grant" }}
    {{- $identity := index $padded (add $i 1) }}
    {{- $ruleType := index $padded (add $i 2) }}
    {{- if not (or (include "sig0proxy.isNetwork" $identity) (has $ruleType (list "transfer" "notify"))) }}yes{{ end }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "sig0proxy.refuseReplays" }}
{{- with $reason := include "sig0proxy.singlePodReason" . }}
  {{- $cause := "" }}
  {{- if $.Values.autoscaling.enabled }}
    {{- if gt (int $.Values.autoscaling.maxReplicas) 1 }}
      {{- $cause = "autoscaling.maxReplicas is more than 1" }}
    {{- end }}
  {{- else if gt (int $.Values.replicaCount) 1 }}
    {{- $cause = "replicaCount is more than 1" }}
  {{- end }}
  {{- /* Even with maxSurge 0, the new pod starts while the old one is still serving. */}}
  {{- if and (not $cause) $.Values.strategy (ne (get $.Values.strategy "type") "Recreate") }}
    {{- $cause = "a strategy other than Recreate runs the old pod and the new at once" }}
  {{- end }}
  {{- if and $cause (include "sig0proxy.claim" $) }}
    {{- fail (printf "%s, and %s. Only one pod at a time can hold the state file. Run one pod, or turn persistence off and set replayStore.url or replayStore.existingSecret to a Redis or Valkey." $reason $cause) }}
  {{- end }}
  {{- with $cause }}
    {{- fail (printf "%s, and %s. Without a shared replay store each pod remembers only the updates that it has seen, so one that is captured can be applied again through another pod. Set replayStore.url or replayStore.existingSecret to a Redis or Valkey, or run one pod." $reason .) }}
  {{- end }}
{{- end }}
{{- end }}
