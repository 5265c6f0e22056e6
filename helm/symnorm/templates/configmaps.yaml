{{- range $role := include "symnorm.roles" . | splitList " " }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "symnorm.metadata" (list $ $role) | nindent 2 }}
  namespace: {{ $.Release.Namespace | quote }}
data:
  settings.toml: |
    {{- (include "symnorm.config" (list $ $role) | fromJson).toml | nindent 4 }}
{{- end }}
