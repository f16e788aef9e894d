# For `promtool test rules`. In each case one subject is in trouble, and the others only look so.
rule_files: [rules.yml]
tests:
  - name: CatchmentServiceDown
    interval: 1m
    input_series:
      - {series: 'up{job="catchment-collector",instance="bad"}', values: 0x40}
      - {series: 'up{job="catchment-collector",instance="good"}', values: 1x40}
      - {series: 'up{job="other",instance="bad"}', values: 0x40}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentServiceDown",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentServiceDown",alertstate="firing",severity="critical",job="catchment-collector",instance="bad"}'
            value: 1
  - name: CatchmentNothingPulled
    interval: 1m
    input_series:
      - {series: 'catchment_collector_last_pull_timestamp_seconds{instance="bad",location="a"}', values: 0x40}
      - {series: 'catchment_collector_last_pull_timestamp_seconds{instance="good",location="a"}', values: 0x40}
      - {series: 'catchment_collector_last_pull_timestamp_seconds{instance="good",location="b"}', values: 0+60x40}
      - {series: 'catchment_collector_database_bytes{instance="good"}', values: 9x40}
      - {series: 'catchment_collector_database_bytes{instance="stopped"}', values: 9x40}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentNothingPulled",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentNothingPulled",alertstate="firing",severity="critical",instance="bad"}'
            value: 1
          - labels: 'ALERTS{alertname="CatchmentNothingPulled",alertstate="firing",severity="critical",instance="stopped"}'
            value: 1
  - name: CatchmentLocationDown
    interval: 1m
    input_series:
      - {series: 'catchment_collector_location_up{location="bad"}', values: 0x40}
      - {series: 'catchment_collector_location_up{location="good"}', values: 1x20 0x2 1x20}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentLocationDown",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentLocationDown",alertstate="firing",severity="critical",location="bad"}'
            value: 1
  - name: CatchmentServerDown
    interval: 1m
    input_series:
      - {series: 'catchment_collector_server_up{location="a",server="bad"}', values: 0x40}
      - {series: 'catchment_collector_server_up{location="a",server="good"}', values: 1x40}
      - {series: 'catchment_collector_server_up{location="b",server="hidden"}', values: 0x40}
      - {series: 'catchment_collector_location_up{location="b"}', values: 0x40}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentServerDown",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentServerDown",alertstate="firing",severity="warning",location="a",server="bad"}'
            value: 1
  - name: CatchmentServerStale
    interval: 1m
    input_series:
      - {series: 'catchment_collector_server_newest_window_timestamp_seconds{location="a",server="bad"}', values: 60x40}
      - {series: 'catchment_collector_server_newest_window_timestamp_seconds{location="a",server="good"}', values: 0+60x40}
      - {series: 'catchment_collector_server_up{location="a",server="bad"}', values: 1x40}
      - {series: 'catchment_collector_server_up{location="a",server="good"}', values: 1x40}
      - {series: 'catchment_collector_location_up{location="a"}', values: 1x40}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentServerStale",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentServerStale",alertstate="firing",severity="warning",location="a",server="bad"}'
            value: 1
  - name: CatchmentClockSkew
    interval: 1m
    input_series:
      - {series: 'catchment_collector_server_clock_skew_seconds{server="bad"}', values: -30x40}
      - {series: 'catchment_collector_server_clock_skew_seconds{server="good"}', values: 1x40}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentClockSkew",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentClockSkew",alertstate="firing",severity="warning",server="bad"}'
            value: 1
  - name: CatchmentWindowsExpired
    interval: 1m
    input_series:
      - {series: 'catchment_collector_expired_windows_total{location="bad"}', values: 0x20 3x20}
      - {series: 'catchment_collector_expired_windows_total{location="good"}', values: 3x40}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentWindowsExpired",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentWindowsExpired",alertstate="firing",severity="warning",location="bad"}'
            value: 1
  - name: CatchmentWindowsRefused
    interval: 1m
    input_series:
      - {series: 'catchment_collector_refused_windows_total{location="bad"}', values: 0x20 3x20}
      - {series: 'catchment_collector_refused_windows_total{location="good"}', values: 3x40}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentWindowsRefused",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentWindowsRefused",alertstate="firing",severity="warning",location="bad"}'
            value: 1
  - name: CatchmentServerUnjudged
    interval: 1m
    input_series:
      - {series: 'catchment_collector_unjudged_servers{instance="bad"}', values: 2x40}
      - {series: 'catchment_collector_unjudged_servers{instance="good"}', values: 0x21 1x3 0x20}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentServerUnjudged",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentServerUnjudged",alertstate="firing",severity="critical",instance="bad"}'
            value: 1
  - name: CatchmentRollupStalled
    interval: 1m
    input_series:
      - {series: 'catchment_collector_rollup_stalled{instance="bad"}', values: 1x40}
      - {series: 'catchment_collector_rollup_stalled{instance="good"}', values: 0x21 1x3 0x20}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentRollupStalled",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentRollupStalled",alertstate="firing",severity="critical",instance="bad"}'
            value: 1
  - name: CatchmentJudgingStalled
    interval: 1m
    input_series:
      - {series: 'catchment_collector_judging_stalled{instance="bad"}', values: 1x40}
      - {series: 'catchment_collector_judging_stalled{instance="good"}', values: 0x21 1x3 0x20}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentJudgingStalled",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentJudgingStalled",alertstate="firing",severity="critical",instance="bad"}'
            value: 1
  - name: CatchmentSettingsDamaged
    interval: 1m
    input_series:
      - {series: 'catchment_collector_damaged_settings{instance="bad"}', values: 1x40}
      - {series: 'catchment_collector_damaged_settings{instance="good"}', values: 0x21 1x3 0x20}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentSettingsDamaged",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentSettingsDamaged",alertstate="firing",severity="critical",instance="bad"}'
            value: 1
  - name: CatchmentAgeingPaused
    interval: 1m
    input_series:
      - {series: 'catchment_collector_ageing_paused{instance="bad"}', values: 1x140}
      - {series: 'catchment_collector_ageing_paused{instance="good"}', values: 0x60 1x80}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentAgeingPaused",alertstate="firing"}
        eval_time: 130m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentAgeingPaused",alertstate="firing",severity="warning",instance="bad"}'
            value: 1
  - name: CatchmentDataSetAside
    interval: 1m
    input_series:
      - {series: 'catchment_collector_set_aside_blocks{instance="bad"}', values: 0x20 1x20}
      - {series: 'catchment_collector_set_aside_blocks{instance="good"}', values: 3x40}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentDataSetAside",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentDataSetAside",alertstate="firing",severity="warning",instance="bad"}'
            value: 1
  - name: CatchmentExportBehind
    interval: 1m
    input_series:
      - {series: 'catchment_collector_outbox_age_seconds{instance="bad"}', values: 0+60x40}
      - {series: 'catchment_collector_outbox_age_seconds{instance="good"}', values: 5x40}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentExportBehind",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentExportBehind",alertstate="firing",severity="warning",instance="bad"}'
            value: 1
  - name: CatchmentOutboxNearlyFull
    interval: 1m
    input_series:
      - {series: 'catchment_collector_outbox_bytes{instance="bad"}', values: 90x40}
      - {series: 'catchment_collector_outbox_bytes{instance="good"}', values: 70x40}
      - {series: 'catchment_collector_outbox_limit_bytes{instance="bad"}', values: 100x40}
      - {series: 'catchment_collector_outbox_limit_bytes{instance="good"}', values: 100x40}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentOutboxNearlyFull",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentOutboxNearlyFull",alertstate="firing",severity="critical",instance="bad"}'
            value: 1
  - name: CatchmentExportIncomplete
    interval: 1m
    input_series:
      - {series: 'catchment_collector_outbox_dropped_parts_total{instance="bad"}', values: 0x40}
      - {series: 'catchment_collector_export_rejected_documents_total{instance="bad"}', values: 0x20 1x20}
      - {series: 'catchment_collector_outbox_dropped_parts_total{instance="dropping"}', values: 0x20 1x20}
      - {series: 'catchment_collector_outbox_dropped_parts_total{instance="good"}', values: 2x40}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentExportIncomplete",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentExportIncomplete",alertstate="firing",severity="warning",instance="bad"}'
            value: 1
          - labels: 'ALERTS{alertname="CatchmentExportIncomplete",alertstate="firing",severity="warning",instance="dropping"}'
            value: 1
  - name: CatchmentProbeUnreachable
    interval: 1m
    input_series:
      - {series: 'catchment_middleware_probe_up{probe="bad"}', values: 0x40}
      - {series: 'catchment_middleware_probe_up{probe="good"}', values: 1x40}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentProbeUnreachable",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentProbeUnreachable",alertstate="firing",severity="warning",probe="bad"}'
            value: 1
  - name: CatchmentCaptureDrops
    interval: 1m
    input_series:
      - {series: 'catchment_probe_kernel_drops_total{instance="bad"}', values: 0+100x40}
      - {series: 'catchment_probe_kernel_drops_total{instance="good"}', values: 0+1x40}
      - {series: 'catchment_probe_packets_total{instance="bad"}', values: 0+10000x40}
      - {series: 'catchment_probe_packets_total{instance="good"}', values: 0+10000x40}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentCaptureDrops",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentCaptureDrops",alertstate="firing",severity="warning",instance="bad"}'
            value: 1
  - name: CatchmentInterfaceDown
    interval: 1m
    input_series:
      - {series: 'catchment_probe_interfaces_down{instance="bad"}', values: 1x40}
      - {series: 'catchment_probe_interfaces_down{instance="good"}', values: 0x40}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentInterfaceDown",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentInterfaceDown",alertstate="firing",severity="warning",instance="bad"}'
            value: 1
  - name: CatchmentProbeUnread
    interval: 1m
    input_series:
      - {series: 'catchment_probe_unread_windows{instance="bad"}', values: 0+1x40}
      - {series: 'catchment_probe_unread_windows{instance="good"}', values: 1x40}
    promql_expr_test:
      - expr: ALERTS{alertname="CatchmentProbeUnread",alertstate="firing"}
        eval_time: 24m
        exp_samples:
          - labels: 'ALERTS{alertname="CatchmentProbeUnread",alertstate="firing",severity="warning",instance="bad"}'
            value: 1
