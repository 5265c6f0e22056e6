# A small stream in one pod, with one login.
mode: single
settings:
  bootstrap-servers: kafka:9093
  topic: clicks
  key: client
  window: 5m
  epsilon: 1
  kafka-property:
    security.protocol: SASL_SSL
    sasl.mechanism: PLAIN
    sasl.username: {secret: symnorm-login, key: username}
    sasl.password: {secret: symnorm-login, key: password}
