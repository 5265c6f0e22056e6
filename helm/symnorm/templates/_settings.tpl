{{/* The job's name, which the releaser and the query worker cannot take from the topic themselves. */}}
{{- define "symnorm.job" -}}
{{- $topics := .Values.settings.topic | default list }}
{{- if kindIs "string" $topics }}{{ $topics = splitList "," $topics }}{{ end }}
{{- if .Values.settings.job }}
  {{- .Values.settings.job }}
{{- else if eq (len $topics) 1 }}
  {{- first $topics }}
{{- end }}
{{- end }}

{{/* The settings of one role, as JSON. Takes (list $ ROLE). */}}
{{- define "symnorm.settings" -}}
{{- $ := first . }}
{{- $role := last . }}
{{- $common := list "bootstrap-servers" "kafka-property" "kafka-config" "log-level" "log-format" "job" "release-topic" }}
{{- $privacy := list "epsilon" "delta" "alpha" }}
{{- $serving := list "stat" "confidence" "history" }}
{{- $settings := dict }}
{{- range $name, $value := set (deepCopy $.Values.settings) "job" (include "symnorm.job" $) }}
  {{- $needs := dict
    "run" true
    "fold" (not (has $name (concat $privacy $serving)))
    "release" (has $name (concat $common $privacy (list "ledger-topic" "state-topic")))
    "serve" (has $name (concat $common $serving))
  }}
  {{- if get $needs $role }}{{ $_ := set $settings $name $value }}{{ end }}
{{- end }}
{{- range $name, $value := (get $.Values $role).settings }}
  {{- if hasSuffix "-property" $name }}
    {{- $properties := get $settings $name | default dict }}
    {{- range $property, $own := $value }}{{ $_ := set $properties $property $own }}{{ end }}
    {{- $value = $properties }}
  {{- end }}
  {{- $_ := set $settings $name $value }}
{{- end }}
{{- toJson $settings }}
{{- end }}

{{/*
A role's settings file, and the files that it refers to, as JSON: {toml, sources}. Takes (list $ ROLE).
Settings travel in a file because Kubernetes would expand $(NAME) in arguments and variables.
*/}}
{{- define "symnorm.config" -}}
{{- $entries := dict }}
{{- range $name, $value := include "symnorm.settings" . | fromJson }}
  {{- if hasSuffix "-property" $name }}
    {{- range $property, $each := $value }}{{ $_ := set $entries (printf "%s.%q" $name $property) $each }}{{ end }}
  {{- else }}
    {{- $_ := set $entries $name $value }}
  {{- end }}
{{- end }}
{{- $lines := list }}
{{- $sources := list }}
{{- range $key, $value := $entries }}
  {{- if kindIs "map" $value }}
    {{- $name := replace "\"" "" $key }}
    {{- $kind := hasKey $value "secret" | ternary "secret" "configMap" }}
    {{- $item := dict "key" $value.key "path" (printf "%s/%s" $name $value.key) }}
    {{- $sources = append $sources (dict $kind (dict "name" (get $value $kind) "items" (list $item))) }}
    {{- $takesPath := regexMatch "([.](location|file|keytab)|-(config|schema|ca|cert|key))$" $name }}
    {{- $value = printf (ternary "/etc/symnorm/%s" "${file:/etc/symnorm/%s}" $takesPath) $item.path }}
  {{- end }}
  {{- /* JSON's values are TOML's too, but for two control characters that JSON leaves bare. */}}
  {{- $text := toJson $value | replace "\u007f" "\\u007f" | replace "\u0085" "\\u0085" }}
  {{- $lines = append $lines (printf "%s = %s" $key $text) }}
{{- end }}
{{- dict "toml" (join "\n" $lines) "sources" $sources | toJson }}
{{- end }}

{{/* The Secret keys in a role's Kafka login, as a JSON list. Takes its settings. */}}
{{- define "symnorm.login" -}}
{{- $references := list }}
{{- $properties := omit (get . "kafka-property" | default dict) "ssl.ca.location" "ssl.ca.pem" "ssl.crl.location" "https.ca.location" "https.ca.pem" }}
{{- range append (values $properties) (get . "kafka-config") }}
  {{- if and (kindIs "map" .) .secret }}{{ $references = append $references (printf "%s/%s" .secret .key) }}{{ end }}
{{- end }}
{{- sortAlpha $references | toJson }}
{{- end }}
