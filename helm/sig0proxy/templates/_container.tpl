{{/* A native sidecar, as an item of initContainers. */}}
{{- define "sig0proxy.sidecar" -}}
{{- if ne .Values.mode "sidecar" }}
  {{- fail "sig0proxy.sidecar needs mode: sidecar in the values of sig0proxy" }}
{{- end -}}
- {{ include "sig0proxy.container" . | indent 2 | trim }}
  restartPolicy: Always
{{- end }}

{{/* What the Deployment's container and the sidecar have in common. */}}
{{- define "sig0proxy.container" -}}
{{ include "sig0proxy.program" . }}
ports:
  - {name: sig0proxy-http, containerPort: {{ .Values.ports.http }}, protocol: TCP}
  {{- if eq .Values.mode "deployment" }}
  {{- range include "sig0proxy.dnsPorts" . | fromYamlArray }}
  - {name: {{ .name }}, containerPort: {{ get $.Values.ports .kind }}, protocol: {{ .protocol }}}
  {{- end }}
  {{- end }}
startupProbe:
  httpGet: {path: /readyz, port: sig0proxy-http}
  periodSeconds: 1
  {{- /* A new pod waits for the state file until the old one has stopped. */}}
  failureThreshold: {{ add 60 (ternary 0 (include "sig0proxy.gracePeriod" .) (empty (include "sig0proxy.claim" .))) }}
livenessProbe:
  httpGet: {path: /healthz, port: sig0proxy-http}
  timeoutSeconds: 5
{{- end }}

{{- define "sig0proxy.gracePeriod" }}{{ add .Values.shutdown.delaySeconds .Values.shutdown.timeoutSeconds 5 }}{{ end }}

{{/* The program with its settings and files, which the checks have too. */}}
{{- define "sig0proxy.program" -}}
name: sig0proxy
{{- with .Values.image }}
image: {{ print .repository (ternary (print ":" (.tag | default $.Chart.AppVersion | replace "+" "_")) (print "@" .digest) (empty .digest)) | quote }}
imagePullPolicy: {{ .pullPolicy }}
{{- end }}
env:
  {{- include "sig0proxy.env" . | trim | nindent 2 }}
{{- with include "sig0proxy.resources" . | fromYaml }}
resources:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- with .Values.securityContext }}
securityContext:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- with include "sig0proxy.volumeMounts" . | trim }}
volumeMounts:
  {{- . | nindent 2 }}
{{- end }}
{{- end }}
