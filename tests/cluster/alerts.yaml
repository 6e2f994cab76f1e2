# For `promtool test rules`. Each store but `well`, `asleep` and `cache` has one thing wrong with it.
rule_files: [../../charts/replistore/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'replistore_operator_leader', values: 1x20 0x20}
      - {series: 'replistore_store_wanted_members{store="well"}', values: 3x40}
      - {series: 'replistore_store_ready_members{store="well"}', values: 3x40}
      - {series: 'replistore_store_writable{store="well", pod="leader"}', values: 1x40}
      - {series: 'replistore_store_writable{store="well", pod="cut-off"}', values: 0x40}
      - {series: 'replistore_store_epoch{store="well"}', values: 1x10 2x30}
      - {series: 'replistore_store_wanted_members{store="asleep"}', values: 0x40}
      - {series: 'replistore_store_ready_members{store="asleep"}', values: 0x40}
      - {series: 'replistore_store_writable{store="asleep"}', values: 0x40}
      - {series: 'replistore_store_wanted_members{store="stuck"}', values: 3x40}
      - {series: 'replistore_store_writable{store="stuck"}', values: 0x40}
      - {series: 'replistore_store_wanted_members{store="short"}', values: 3x40}
      - {series: 'replistore_store_ready_members{store="short"}', values: 2x40}
      - {series: 'replistore_store_epoch{store="restless"}', values: 1+1x40}
      - {series: 'replistore_disk_failing{store="broken"}', values: 1x40}
      - {series: 'replistore_memory_used_bytes{store="full"}', values: 95x40}
      - {series: 'replistore_memory_max_bytes{store="full"}', values: 100x40}
      - {series: 'replistore_evicted_keys_total{store="full"}', values: 0x40}
      - {series: 'replistore_memory_used_bytes{store="cache"}', values: 95x40}
      - {series: 'replistore_memory_max_bytes{store="cache"}', values: 100x40}
      - {series: 'replistore_evicted_keys_total{store="cache"}', values: 1+1x40}
      - {series: 'replistore_memory_used_bytes{store="well"}', values: 95x40}
      - {series: 'replistore_memory_max_bytes{store="well"}', values: 0x40}
      - {series: 'replistore_evicted_keys_total{store="well"}', values: 0x40}
    promql_expr_test:
      - expr: count by (alertname, store) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="ReplistoreNotWritable", store="stuck"}', value: 1}
          - {labels: '{alertname="ReplistoreDegraded", store="short"}', value: 1}
          - {labels: '{alertname="ReplistoreFailingOverOften", store="restless"}', value: 1}
          - {labels: '{alertname="ReplistoreDiskFailing", store="broken"}', value: 1}
          - {labels: '{alertname="ReplistoreMemoryNearlyFull", store="full"}', value: 1}
      - expr: count(ALERTS{alertname="ReplistoreOperatorDown", alertstate="firing"})
        eval_time: 30m
        exp_samples: [{labels: "{}", value: 1}]
