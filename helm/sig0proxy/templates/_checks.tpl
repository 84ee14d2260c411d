{{/*
Changes the values of a copy of the root to those of a check's pod. That pod runs beside the
real ones, so it must not need their volume or keep away from their nodes.
*/}}
{{- define "sig0proxy.adaptForCheck" }}
{{- $values := .Values }}
{{- $volumes := $values.extraVolumes | default list }}
{{- $mounts := list }}
{{- /* A sidecar may also mount volumes that only its parent's pod has. */}}
{{- range $mount := $values.extraVolumeMounts }}
  {{- range $volumes }}
    {{- if eq .name $mount.name }}{{ $mounts = append $mounts $mount }}{{ end }}
  {{- end }}
{{- end }}
{{- if include "sig0proxy.claim" . }}
  {{- $dir := include "sig0proxy.stateDir" . }}
  {{- $volumes = append $volumes (dict "name" "sig0proxy-state" "emptyDir" dict) }}
  {{- $mounts = append $mounts (dict "name" "sig0proxy-state" "mountPath" $dir) }}
  {{- $_ := set $values "settings" (set ($values.settings | default dict) "STATE_DIR" $dir) }}
  {{- $_ := unset $values "persistence" }}
{{- end }}
{{- $_ := set $values "extraVolumes" $volumes }}
{{- $_ := set $values "extraVolumeMounts" $mounts }}
{{- $_ := set $values "affinity" (pick ($values.affinity | default dict) "nodeAffinity") }}
{{- end }}

{{/* A pod that runs one command as a hook. It takes a dict: root, hook, suffix and args. */}}
{{- define "sig0proxy.checkPod" }}
{{- $values := .root.Values }}
{{- /* Under another name, the Service and the Deployment do not select it. */}}
{{- $labels := dict "app.kubernetes.io/name" (print (include "sig0proxy.name" .root | trunc 57) "-check") }}
{{- $annotations := dict
  "helm.sh/hook" .hook
  "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded"
  "helm.sh/hook-output-log-policy" "hook-failed" }}
{{- if eq .hook "pre-upgrade" }}
  {{- /* A mesh's proxy would keep the pod from ending. */}}
  {{- $_ := set $labels "sidecar.istio.io/inject" "false" }}
  {{- $_ := set $annotations "linkerd.io/inject" "disabled" }}
{{- end }}
{{- $metadata := include "sig0proxy.metadata" (dict "root" .root "suffix" .suffix "labels" $values.podLabels "annotations" $values.podAnnotations) | fromYaml }}
---
apiVersion: v1
kind: Pod
metadata:
  {{- mergeOverwrite $metadata (dict "labels" $labels "annotations" $annotations) | toYaml | nindent 2 }}
spec:
  {{- include "sig0proxy.podSpec" .root | nindent 2 }}
  restartPolicy: Never
  # Nothing opens this gate, so no Service that selects podLabels sends traffic here.
  readinessGates:
    - conditionType: sig0proxy/never
  containers:
    - {{ include "sig0proxy.program" .root | indent 6 | trim }}
      args: {{ toJson .args }}
{{- end }}
