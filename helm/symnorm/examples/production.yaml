# A login for each role, a Schema Registry, autoscaling, and kube-prometheus-stack installed as "monitoring".
settings:
  bootstrap-servers: kafka:9093
  topic: clicks
  job: clicks-by-client
  key: client
  time: time
  group-by: region
  groups: [eu, us]
  window: 1m
  epsilon: 1
  delta: 1e-9
  log-format: json
  kafka-property:
    security.protocol: SASL_SSL
    sasl.mechanism: SCRAM-SHA-512
    ssl.ca.location: {secret: kafka-ca, key: ca.crt}
  registry-url: https://schema-registry:8081

fold:
  autoscaling: {enabled: true, maxReplicas: 12}
  settings:
    registry-auth: {secret: registry-login, key: login}
    kafka-property:
      sasl.username: symnorm-fold
      sasl.password: {secret: symnorm-fold, key: password}

release:
  settings:
    kafka-property:
      sasl.username: symnorm-release
      sasl.password: {secret: symnorm-release, key: password}

serve:
  settings:
    kafka-property:
      sasl.username: symnorm-serve
      sasl.password: {secret: symnorm-serve, key: password}

serviceMonitor:
  enabled: true
  labels: {release: monitoring}
prometheusRule:
  enabled: true
  labels: {release: monitoring}
dashboards:
  enabled: true
