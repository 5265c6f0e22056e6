{{- if .Values.dashboards.enabled }}
{{- range $path, $_ := .Files.Glob "files/dashboards/*.json" }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "symnorm.metadata" (list $ (base $path | trimSuffix ".json") $.Values.dashboards.labels) | nindent 2 }}
  namespace: {{ $.Values.dashboards.namespace | default $.Release.Namespace | quote }}
  {{- with $.Values.dashboards.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
data:
  symnorm-{{ base $path }}: |
    {{- $.Files.Get $path | nindent 4 }}
{{- end }}
{{- end }}
