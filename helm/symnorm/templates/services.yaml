apiVersion: v1
kind: Service
metadata:
  {{- include "symnorm.metadata" (list . "query") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "symnorm.selector" . | nindent 4 }}
    app.kubernetes.io/component: {{ include "symnorm.servingRole" . }}
  ports:
    - {name: query, port: {{ int .Values.service.port }}, targetPort: query, appProtocol: http}
---
# Exact figures. It has no address of its own, and only lets a scraper find the pods.
apiVersion: v1
kind: Service
metadata:
  {{- include "symnorm.metadata" (list . "operator") | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true # a worker that cannot reach Kafka has the most to tell
  selector:
    {{- include "symnorm.selector" . | nindent 4 }}
  ports:
    - {name: operator, port: 9465, targetPort: operator, appProtocol: http}
