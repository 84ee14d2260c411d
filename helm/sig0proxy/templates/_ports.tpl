{{/* The ports that serve DNS. A kind is a key of ports and of service.ports. */}}
{{- define "sig0proxy.dnsPorts" }}
- {name: dns, kind: dns, protocol: UDP}
- {name: dns-tcp, kind: dns, protocol: TCP}
{{- if .Values.ports.tls }}
- {name: dns-tls, kind: tls, protocol: TCP}
{{- end }}
{{- if .Values.ports.https }}
- {name: dns-https, kind: https, protocol: TCP}
{{- end }}
{{- end }}

{{- define "sig0proxy.servicePorts" }}
{{- range include "sig0proxy.dnsPorts" . | fromYamlArray }}
- {name: {{ .name }}, port: {{ get $.Values.service.ports .kind }}, targetPort: {{ .name }}, protocol: {{ .protocol }}}
{{- end }}
{{- end }}

{{/* The items of a pod's sysctls that let the container bind its ports, if it needs any. */}}
{{- define "sig0proxy.sysctls" }}
{{- $lowest := 1024 }}
{{- range .Values.ports }}
  {{- if . }}{{ $lowest = min $lowest . }}{{ end }}
{{- end }}
{{- if lt $lowest 1024 -}}
- {name: net.ipv4.ip_unprivileged_port_start, value: "{{ $lowest }}"}
{{- end }}
{{- end }}

{{/* podSecurityContext with those sysctls, unless it has its own word on them. */}}
{{- define "sig0proxy.podSecurityContext" }}
{{- $context := deepCopy (.Values.podSecurityContext | default dict) }}
{{- $given := list }}
{{- range $context.sysctls }}
  {{- $given = append $given (replace "/" "." .name) }}
{{- end }}
{{- range include "sig0proxy.sysctls" . | fromYamlArray }}
  {{- if not (has .name $given) }}
    {{- $_ := set $context "sysctls" (append ($context.sysctls | default list) .) }}
  {{- end }}
{{- end }}
{{- toYaml $context }}
{{- end }}

{{/*
A patch that the client works out merges a container's or a Service's ports by number
alone. It cannot add UDP and TCP at one number: the two become one. No manifest avoids
that, so such an upgrade is refused, with a way to make it.
*/}}
{{- define "sig0proxy.refuseLostPorts" }}
{{- $name := include "sig0proxy.fullname" . }}
{{- $kubectl := printf "kubectl -n %s" .Release.Namespace }}
{{- $why := "This upgrade would leave the %s with only one of UDP and TCP at port %v, because Helm's patch merges ports by number alone. Run this, and upgrade again:\n\n  %s" }}

{{- with $live := lookup "apps/v1" "Deployment" .Release.Namespace $name }}
  {{- range $live.spec.template.spec.containers }}
    {{- if and (eq .name "sig0proxy") (include "sig0proxy.losesAPort" (dict "live" $live "ports" .ports "field" "containerPort" "number" $.Values.ports.dns)) }}
      {{- fail (printf $why "Deployment" $.Values.ports.dns (printf "%s delete deployment %s --cascade=orphan" $kubectl $name)) }}
    {{- end }}
  {{- end }}
{{- end }}

{{- with $live := lookup "v1" "Service" .Release.Namespace $name }}
  {{- if include "sig0proxy.losesAPort" (dict "live" $live "ports" $live.spec.ports "field" "port" "number" $.Values.service.ports.dns) }}
    {{- $patch := dict "spec" (dict "ports" (include "sig0proxy.servicePorts" $ | fromYamlArray)) }}
    {{- fail (printf $why "Service" $.Values.service.ports.dns (printf "%s patch service %s --type=merge -p '%s'" $kubectl $name (toJson $patch))) }}
  {{- end }}
{{- end }}
{{- end }}

{{/*
Some text if the ports of a live object lack UDP or TCP at a number, and Helm does not
apply that object on the server, which tells the two apart.
*/}}
{{- define "sig0proxy.losesAPort" }}
{{- $missing := list "UDP" "TCP" }}
{{- range .ports }}
  {{- if eq (int (get . $.field)) (int $.number) }}{{ $missing = without $missing .protocol }}{{ end }}
{{- end }}
{{- range .live.metadata.managedFields }}
  {{- if and (eq .operation "Apply") (contains "helm" .manager) }}{{ $missing = list }}{{ end }}
{{- end }}
{{- join "," $missing }}
{{- end }}
