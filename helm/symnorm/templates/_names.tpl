{{- define "symnorm.name" -}}
{{ .Values.nameOverride | default .Chart.Name }}
{{- end }}

{{/* Cut so that the longest suffix of a Service, "-operator", still fits in 63 characters. */}}
{{- define "symnorm.fullname" -}}
{{- $name := include "symnorm.name" . }}
{{- $full := ternary .Release.Name (printf "%s-%s" .Release.Name $name) (contains $name .Release.Name) }}
{{- .Values.fullnameOverride | default $full | replace "." "-" | trunc 54 | trimAll "-" }}
{{- end }}

{{- define "symnorm.selector" -}}
app.kubernetes.io/name: {{ include "symnorm.name" . | quote }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "symnorm.labels" -}}
{{ include "symnorm.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* Takes (list $ COMPONENT) and, if there are any, further labels. */}}
{{- define "symnorm.metadata" -}}
{{- $ := first . }}
{{- $labels := include "symnorm.labels" $ | fromYaml }}
{{- $_ := set $labels "app.kubernetes.io/component" (index . 1) }}
{{- range slice . 2 }}{{ $labels = merge $labels . }}{{ end -}}
name: {{ printf "%s-%s" (include "symnorm.fullname" $) (index . 1) }}
labels:
  {{- toYaml $labels | nindent 2 }}
{{- end }}

{{/* The roles of this mode, with spaces between them. The last one serves the estimates. */}}
{{- define "symnorm.roles" -}}
{{ eq .Values.mode "single" | ternary "run" "fold release serve" }}
{{- end }}

{{- define "symnorm.servingRole" -}}
{{ include "symnorm.roles" . | splitList " " | last }}
{{- end }}

{{/* Takes (list $ ROLE). A role's own tag wins over the shared digest too. */}}
{{- define "symnorm.image" -}}
{{- $ := first . }}
{{- $own := (get $.Values (last .)).image }}
{{- $version := ternary $own $.Values.image (not (empty (or $own.tag $own.digest))) }}
{{- $own.repository | default $.Values.image.repository }}
{{- with $version.digest }}@{{ . }}{{ else }}:{{ $version.tag | default $.Chart.AppVersion }}{{ end }}
{{- end }}
