global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - /etc/prometheus/alerts.yaml

scrape_configs:
  - job_name: symnorm-query
    static_configs:
      - targets: ["symnorm:9464"]
  # Exact figures: whoever can query this Prometheus sees them.
  - job_name: symnorm-operator
    static_configs:
      - targets: ["symnorm:9465"]
