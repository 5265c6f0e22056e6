{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "symnorm.metadata" (list . "ports") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  podSelector:
    matchLabels:
      {{- include "symnorm.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{protocol: TCP, port: 9464}]
      {{- with .Values.networkPolicy.queryFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- /* A rule without peers would admit everybody, so there is then no rule. */}}
    {{- with .Values.networkPolicy.operatorFrom }}
    - ports: [{protocol: TCP, port: 9465}]
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
{{- end }}
