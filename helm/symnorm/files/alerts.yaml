# Prometheus alert rules for symnorm. docs/dashboards.md says what to do about each.
groups:
  # From the query port. No range here depends on the window's length: the worker, which knows it,
  # exports the deadline and the baselines.
  - name: symnorm-statistics
    interval: 15s
    rules:
      - alert: SymnormReleasesStale
        expr: time() - max by (stream) (symnorm_stale_after_timestamp_seconds) > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Releases of {{ $labels.stream }} have stopped arriving.
          description: The figures on show are out of date. Look at the job's fold and release workers.

      - alert: SymnormEstimatesMissing
        expr: |
          max by (stream) (last_over_time(symnorm_window_epsilon[1h]))
          unless max by (stream) (symnorm_window_epsilon)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: No query worker serves {{ $labels.stream }} any more.
          description: It was served within the last hour. Look at the serve workers and their scrape.

      - alert: SymnormReleaseTopicDown
        expr: min by (topic) (symnorm_release_topic_up) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A query worker cannot read {{ $labels.topic }}.
          description: The topic is missing, or its broker does not answer.

      - alert: SymnormReleasesSkipped
        expr: max by (topic, reason) (increase(symnorm_releases_skipped_total{reason!="repeat"}[30m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "Messages of {{ $labels.topic }} were skipped: {{ $labels.reason }}."
          description: Upgrade the query workers for newer_version; otherwise find what else writes there.

      # A change counts only where the intervals lie apart by the threshold, so that neither noise nor
      # an unresolved estimate sets it off. Thin windows swing by chance, and are left out.
      - alert: SymnormConcentrationChanged
        expr: |
          max by (stream, group, statistic) (
            (
              symnorm_estimate_low{statistic=~"share:.+"} - symnorm_baseline_high > 0.1
              or symnorm_baseline_low{statistic=~"share:.+"} - symnorm_estimate_high > 0.1
            )
            unless ignoring (statistic) symnorm_estimate_low{statistic="l1"} < 1000
            unless ignoring (statistic) symnorm_baseline_low{statistic="l1"} < 1000
            unless ignoring (statistic) symnorm_window_incomplete == 1
          )
          unless on (stream) symnorm_stale_after_timestamp_seconds < time()
        labels:
          severity: warning
        annotations:
          summary: The top keys' share of {{ $labels.stream }}{{ with $labels.group }} ({{ . }}){{ end }} has changed.
          description: It is at least {{ $value | humanizePercentage }} of all traffic away from the windows before.

      - alert: SymnormEntropyChanged
        expr: |
          max by (stream, group) (
            (
              symnorm_estimate_low{statistic="entropy"} - symnorm_baseline_high > 1
              or symnorm_baseline_low{statistic="entropy"} - symnorm_estimate_high > 1
            )
            unless ignoring (statistic) symnorm_estimate_low{statistic="l1"} < 1000
            unless ignoring (statistic) symnorm_baseline_low{statistic="l1"} < 1000
            unless ignoring (statistic) symnorm_window_incomplete == 1
          )
          unless on (stream) symnorm_stale_after_timestamp_seconds < time()
        labels:
          severity: warning
        annotations:
          summary: The entropy of {{ $labels.stream }}{{ with $labels.group }} ({{ . }}){{ end }} has changed.
          description: It is at least {{ $value | printf "%.1f" }} bits away from the windows before.

  # From the operator's port. These figures are exact, so the annotations quote none of them.
  - name: symnorm-operations
    rules:
      - alert: SymnormLagging
        expr: |
          sum by (stream) (symnorm_lag_records) > 1000
          and sum by (stream) (symnorm_lag_records) > 60 * sum by (stream) (rate(symnorm_records_read_total[5m]))
          unless sum by (stream) (symnorm_lag_records) < 0.95 * sum by (stream) (symnorm_lag_records offset 10m)
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.stream }} is over a minute of reading behind, and not catching up."
          description: Add fold workers, up to the number of partitions.

      - alert: SymnormRecordsDropped
        expr: |
          sum by (stream, reason) (rate(symnorm_records_dropped_total{reason!~"filtered|over_cap"}[10m]))
          / on (stream) group_left () sum by (stream) (rate(symnorm_records_read_total[10m])) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.stream }} drops over 1% of its records: {{ $labels.reason }}."
          description: For late records, raise --grace. For the others, try the settings with symnorm check.

      - alert: SymnormDataLost
        expr: |
          sum by (stream) (increase(symnorm_records_lost_total[1h])) > 0
          or sum by (stream) (increase(symnorm_windows_lost_total[1h])) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.stream }} has lost records or a window."
          description: The source's retention overtook the job, or its state topic lost data.

      - alert: SymnormWindowHeld
        expr: max by (stream, topic, partition) (symnorm_window_held_seconds) > 300
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: Partition {{ $labels.partition }} of {{ $labels.topic }} holds {{ $labels.stream }} back.
          description: No fold worker reads it, or the one that does makes no progress.

      - alert: SymnormBrokerUnreachable
        expr: min by (stream, role) (symnorm_broker_up) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A {{ $labels.role }} worker of {{ $labels.stream }} cannot reach Kafka or the registry.
          description: It keeps retrying, and its log names the cause.

      - alert: SymnormNoReleaser
        expr: |
          max by (stream) (symnorm_broker_up)
          unless max by (stream) (symnorm_releaser_active) == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.stream }} has no active releaser."
          description: Partials pile up in the state topic, and no window is released.
