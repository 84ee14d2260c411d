{{- /* The pods carry no checksum of these: the proxy reloads them without a restart. */}}
{{- include "sig0proxy.configMaps" (dict "root" .) }}
