{{- with .Values.serviceMonitor }}
{{- $monitors := dict }}
{{- if .enabled }}
  {{- $_ := set $monitors "query" .labels }}
  {{- if .operator.enabled }}{{ $_ := set $monitors "operator" (.operator.labels | default .labels) }}{{ end }}
{{- end }}
{{- range $port, $labels := $monitors }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "symnorm.metadata" (list $ $port $labels) | nindent 2 }}
  namespace: {{ $.Release.Namespace | quote }}
spec:
  selector:
    matchLabels:
      {{- include "symnorm.selector" $ | nindent 6 }}
      app.kubernetes.io/component: {{ $port }}
  endpoints:
    - port: {{ $port }}
      path: /metrics
      interval: {{ $.Values.serviceMonitor.interval }}
{{- end }}
{{- end }}
