{{- define "sig0proxy.stateDir" }}/var/lib/sig0proxy{{ end }}

{{/*
The name of the claim for the state file, or nothing if there is none. Under
--reuse-values, persistence or any of its defaults may be missing.
*/}}
{{- define "sig0proxy.claim" }}
{{- with .Values.persistence }}
  {{- if .existingClaim }}
    {{- .existingClaim }}
  {{- else if .enabled }}
    {{- include "sig0proxy.fullname" $ }}-state
  {{- end }}
{{- end }}
{{- end }}
