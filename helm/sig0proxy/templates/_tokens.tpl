{{/* The settings that trustCluster makes, but for its folder. Under --reuse-values, it may be missing. */}}
{{- define "sig0proxy.clusterIssuerSettings" }}
{{- with (.Values.trustCluster).identity }}
ISSUERS_0_URL: kubernetes
ISSUERS_0_IDENTITY: {{ quote . }}
ISSUERS_0_AUDIENCE: {{ quote $.Values.trustCluster.audience }}
{{- end }}
{{- end }}

{{/*
The items of sig0proxy.folders that hold tokens. Only our container mounts them, whatever
serviceAccount.automountToken says.
*/}}
{{- define "sig0proxy.tokenFolders" }}
{{- if (.Values.trustCluster).identity }}
- name: cluster
  settings: {ISSUERS_0_SERVICE_ACCOUNT_DIR: .}
  sources:
    - serviceAccountToken: {path: token}
    - configMap: {name: kube-root-ca.crt}
{{- end }}
{{- with (.Values.token).audience }}
- name: token
  settings: {UPSTREAM_TOKEN_FILE: token}
  sources:
    - serviceAccountToken: {path: token, audience: {{ quote . }}, expirationSeconds: {{ $.Values.token.expirationSeconds | default 600 | int }}}
{{- end }}
{{- end }}

{{/* networkPolicy.egress, and the way to the API server if that list would close it. */}}
{{- define "sig0proxy.egress" }}
{{- toYaml .Values.networkPolicy.egress }}
{{- with .Values.trustCluster }}
{{- if .identity }}
- ports: [{port: {{ .apiServerPort | default 6443 | int }}, protocol: TCP}]
  to:
    {{- range .apiServerNetworks }}
    - ipBlock: {cidr: {{ quote . }}}
    {{- end }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes the root, and the names of the settings that the values give. */}}
{{- define "sig0proxy.validateTokens" }}
{{- $values := .root.Values }}
{{- $trust := $values.trustCluster | default dict }}
{{- if or $trust.identity $trust.audience }}
  {{- if not (and $trust.identity $trust.audience) }}
    {{- fail "trustCluster needs both identity and audience" }}
  {{- else if ne $values.mode "deployment" }}
    {{- fail "trustCluster is for a gateway; for a sidecar that shows its pod's token, set token.audience" }}
  {{- else if not (or $values.ports.tls $values.ports.https $values.ports.quic) }}
    {{- fail "trustCluster needs ports.tls, ports.https or ports.quic, since tokens are never sent in the clear" }}
  {{- else if and $values.networkPolicy.enabled $values.networkPolicy.egress (not $trust.apiServerNetworks) }}
    {{- fail "networkPolicy.egress would keep the gateway from the cluster's keys; set trustCluster.apiServerNetworks" }}
  {{- end }}
  {{- range list "URL" "IDENTITY" "AUDIENCE" "KEYS" "SERVICE_ACCOUNT_DIR" }}
    {{- if has (print "ISSUERS_0_" .) $.names }}
      {{- fail (printf "trustCluster and SIG0PROXY_ISSUERS_0_%s are both set; number your other issuers from 1" .) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- if not ($values.token).audience }}
{{- else if has "UPSTREAM_TOKEN_FILE" .names }}
  {{- fail "token.audience and SIG0PROXY_UPSTREAM_TOKEN_FILE are both set; keep one of them" }}
{{- else if $values.keys.upstreamTSIGSecret }}
  {{- fail "token.audience and keys.upstreamTSIGSecret are both set; keep one of them" }}
{{- end }}
{{- end }}
