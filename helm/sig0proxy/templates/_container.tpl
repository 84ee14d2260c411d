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
name: sig0proxy
{{- with .Values.image }}
image: {{ print .repository (ternary (print ":" (.tag | default $.Chart.AppVersion | replace "+" "_")) (print "@" .digest) (empty .digest)) | quote }}
imagePullPolicy: {{ .pullPolicy }}
{{- end }}
env:
  {{- include "sig0proxy.env" . | trim | nindent 2 }}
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
  failureThreshold: 60
livenessProbe:
  httpGet: {path: /healthz, port: sig0proxy-http}
  timeoutSeconds: 5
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
