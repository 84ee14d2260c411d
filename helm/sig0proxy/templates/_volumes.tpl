{{/*
The folders under /etc/sig0proxy: where each comes from, and which settings name which
of its files. They are mounted whole, as Kubernetes never updates a subPath.
*/}}
{{- define "sig0proxy.folders" }}
{{- $own := print (include "sig0proxy.fullname" .) (.configSuffix | default "") }}
{{- with .Values.policy }}
{{- if or .rules .existingConfigMap }}
- {name: policy, configMap: {{ .existingConfigMap | default (print $own "-policy") | quote }}, settings: {POLICY_FILE: policy.conf}}
{{- end }}
{{- end }}
{{- if .Values.keys.trusted }}
- {name: trusted, configMap: {{ print $own "-trusted" | quote }}, settings: {TRUSTED_KEYS: .}}
{{- end }}
{{- with .Values.keys.trustedConfigMap }}
- {name: more-trusted, configMap: {{ quote . }}, settings: {TRUSTED_KEYS: .}}
{{- end }}
{{- with .Values.keys.hostSecret }}
- {name: host, secret: {{ quote . }}, settings: {HOST_KEY: {{ include "sig0proxy.hostKeyEntry" $ }}}}
{{- end }}
{{- with .Values.keys.upstreamTSIGSecret }}
- {name: upstream, secret: {{ quote . }}, settings: {UPSTREAM_TSIG_KEY: tsig.key}}
{{- end }}
{{- with .Values.keys.clientTSIGSecret }}
- {name: clients, secret: {{ quote . }}, settings: {TSIG_KEYS: .}}
{{- end }}
{{- with .Values.keys.tlsSecret }}
- {name: tls, secret: {{ quote . }}, settings: {TLS_CERT: tls.crt, TLS_KEY: tls.key}}
{{- end }}
{{- with .Values.replayStore.caSecret }}
- {name: redis-ca, secret: {{ quote . }}, settings: {REPLAY_STORE_CA_FILE: ca.crt}}
{{- end }}
{{- with .Values.replayStore.tlsSecret }}
- {name: redis-tls, secret: {{ quote . }}, settings: {REPLAY_STORE_CERT: tls.crt, REPLAY_STORE_KEY: tls.key}}
{{- end }}
{{- include "sig0proxy.tokenFolders" . }}
{{- end }}

{{/* The items of a pod's volumes that the container needs. */}}
{{- define "sig0proxy.volumes" }}
{{- /* Secrets belong to root, so without an fsGroup all must be allowed to read them. */}}
{{- $grouped := and (eq .Values.mode "deployment") (get (.Values.podSecurityContext | default dict) "fsGroup") }}
{{- range include "sig0proxy.folders" . | fromYamlArray }}
- name: sig0proxy-{{ .name }}
  {{- if .secret }}
  secret: {secretName: {{ quote .secret }}, defaultMode: {{ if $grouped }}0440{{ else }}0444{{ end }}}
  {{- else if .sources }}
  projected: {sources: {{ toJson .sources }}}
  {{- else }}
  configMap: {name: {{ quote .configMap }}}
  {{- end }}
{{- end }}
{{- with include "sig0proxy.claim" . }}
- name: sig0proxy-state
  persistentVolumeClaim: {claimName: {{ quote . }}}
{{- end }}
{{- with (include "sig0proxy.holder" . | fromYaml).socket }}
- name: sig0proxy-holder
  hostPath: {path: {{ dir . | quote }}, type: Directory}
{{- end }}
{{- with .Values.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{- define "sig0proxy.volumeMounts" }}
{{- range include "sig0proxy.folders" . | fromYamlArray }}
- {name: sig0proxy-{{ .name }}, mountPath: /etc/sig0proxy/{{ .name }}, readOnly: true}
{{- end }}
{{- if include "sig0proxy.claim" . }}
- {name: sig0proxy-state, mountPath: {{ include "sig0proxy.stateDir" . }}}
{{- end }}
{{- if (include "sig0proxy.holder" . | fromYaml).socket }}
- {name: sig0proxy-holder, mountPath: {{ include "sig0proxy.holderDir" . }}, readOnly: true}
{{- end }}
{{- with .Values.extraVolumeMounts }}
{{ toYaml . }}
{{- end }}
{{- end }}
