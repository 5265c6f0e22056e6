# The least that a job needs.
settings:
  bootstrap-servers: kafka:9092
  topic: clicks
  key: client
  epsilon: 1
