apiVersion: 1
providers:
  - name: symnorm
    type: file
    options:
      path: /etc/grafana/dashboards
