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
{{- if .Values.ports.quic }}
- {name: dns-quic, kind: quic, protocol: UDP}
{{- end }}
{{- end }}

{{/* Values that an upgrade reuses may have no service.ports.quic or service.nodePorts. */}}
{{- define "sig0proxy.servicePorts" }}
{{- range include "sig0proxy.dnsPorts" . | fromYamlArray }}
- {name: {{ .name }}, port: {{ get $.Values.service.ports .kind | default 853 }}, targetPort: {{ .name }}, protocol: {{ .protocol }}
  {{- if ne $.Values.service.type "ClusterIP" }}
    {{- with get ($.Values.service.nodePorts | default dict) .kind }}, nodePort: {{ . }}{{ end }}
  {{- end }}}
{{- end }}
{{- end }}

{{/* The items of a pod's sysctls that let the container bind its ports, if it needs any. */}}
{{- define "sig0proxy.sysctls" }}
{{- $lowest := 1024 }}
{{- range .Values.ports }}
  {{- if . }}{{ $lowest = min $lowest . }}{{ end }}
{{- end }}
{{- /* A pod on the node's network may have no network sysctl. */}}
{{- if and (lt $lowest 1024) (not .Values.hostNetwork) -}}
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
alone. It cannot add or remove one of UDP and TCP at a number that has both, or give both a
nodePort. No manifest avoids that, so such an upgrade is refused, with a way to make it.
*/}}
{{- define "sig0proxy.refuseLostPorts" }}
{{- $name := include "sig0proxy.fullname" . }}
{{- $kubectl := printf "kubectl -n %s" .Release.Namespace }}
{{- $why := "This upgrade would leave the %s with only one of UDP and TCP at port %v, because Helm's patch merges ports by number alone. Run this, and upgrade again:\n\n  %s" }}

{{- with $live := lookup "apps/v1" "Deployment" .Release.Namespace $name }}
  {{- $wanted := list }}
  {{- range include "sig0proxy.dnsPorts" $ | fromYamlArray }}
    {{- $wanted = append $wanted (dict "containerPort" (get $.Values.ports .kind) "protocol" .protocol) }}
  {{- end }}
  {{- range $live.spec.template.spec.containers }}
    {{- $number := include "sig0proxy.spoiltPort" (dict "live" $live "ports" .ports "wanted" $wanted "field" "containerPort") }}
    {{- if and (eq .name "sig0proxy") $number }}
      {{- fail (printf $why "Deployment" $number (printf "%s delete deployment %s --cascade=orphan" $kubectl $name)) }}
    {{- end }}
  {{- end }}
{{- end }}

{{- with $live := lookup "v1" "Service" .Release.Namespace $name }}
  {{- $wanted := include "sig0proxy.servicePorts" $ | fromYamlArray }}
  {{- with include "sig0proxy.spoiltPort" (dict "live" $live "ports" $live.spec.ports "wanted" $wanted "field" "port") }}
    {{- $spec := dict "ports" $wanted }}
    {{- if and (eq $live.spec.type "ClusterIP") (contains "nodePort" (toJson $wanted)) }}
      {{- $spec = dict "ports" $wanted "type" "NodePort" "externalTrafficPolicy" $.Values.service.externalTrafficPolicy }}
    {{- end }}
    {{- fail (printf $why "Service" . (printf "%s patch service %s --type=merge -p '%s'" $kubectl $name (toJson (dict "spec" $spec)))) }}
  {{- end }}
{{- end }}
{{- end }}

{{/*
A wanted number that is to gain or lose one of UDP and TCP beside the other, or has both and a
new nodePort, unless Helm applies the live object on the server, which tells the two apart.
*/}}
{{- define "sig0proxy.spoiltPort" }}
{{- $spoilt := "" }}
{{- range $port := .wanted }}
  {{- $number := int (get $port $.field) }}
  {{- $count := dict "ports" 0 "wanted" 0 }}
  {{- range $side := keys $count }}
    {{- range get $ $side }}
      {{- if eq (int (get . $.field)) $number }}{{ $_ := set $count $side (add1 (get $count $side)) }}{{ end }}
    {{- end }}
  {{- end }}
  {{- if and (ne (int $count.ports) (int $count.wanted)) (gt (max $count.ports $count.wanted) 1) }}{{ $spoilt = $number }}{{ end }}
  {{- range $.ports }}
    {{- $same := and (eq (int (get . $.field)) $number) (eq .protocol $port.protocol) }}
    {{- if and $same (gt $count.wanted 1) $port.nodePort (ne (int .nodePort) (int $port.nodePort)) }}{{ $spoilt = $number }}{{ end }}
  {{- end }}
{{- end }}
{{- range .live.metadata.managedFields }}
  {{- if and (eq .operation "Apply") (contains "helm" .manager) }}{{ $spoilt = "" }}{{ end }}
{{- end }}
{{- $spoilt }}
{{- end }}
