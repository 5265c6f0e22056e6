{{- if .Values.podDisruptionBudget.enabled }}
{{- range $role := include "symnorm.roles" . | splitList " " }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "symnorm.metadata" (list $ $role) | nindent 2 }}
  namespace: {{ $.Release.Namespace | quote }}
spec:
  maxUnavailable: {{ toJson $.Values.podDisruptionBudget.maxUnavailable }}
  unhealthyPodEvictionPolicy: AlwaysAllow # or an outage of Kafka would block every drain
  selector:
    matchLabels:
      {{- include "symnorm.selector" $ | nindent 6 }}
      app.kubernetes.io/component: {{ $role }}
{{- end }}
{{- end }}
