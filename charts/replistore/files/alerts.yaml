groups:
  - name: replistore
    rules:
      # Every replica of the operator reports every store, hence the aggregation.
      - alert: ReplistoreNotWritable
        expr: >-
          max by (namespace, store) (replistore_store_writable) == 0
          and max by (namespace, store) (replistore_store_wanted_members) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.store }} takes no writes. Its Writable condition says why."
      - alert: ReplistoreDegraded
        expr: min by (namespace, store) (replistore_store_wanted_members - replistore_store_ready_members) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.store }} lacks a member. Its Degraded condition says why."
      - alert: ReplistoreFailingOverOften
        expr: max by (namespace, store) (delta(replistore_store_epoch[30m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.store }} keeps changing its primary. Its Events say why."
      - alert: ReplistoreDiskFailing
        expr: replistore_disk_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot write to its disk. Its log says why."
      # A cache is meant to be full.
      - alert: ReplistoreMemoryNearlyFull
        expr: >-
          replistore_memory_used_bytes / (replistore_memory_max_bytes > 0) > 0.9
          and on (namespace, store) sum by (namespace, store) (replistore_evicted_keys_total) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} has used 90 % of maxmemory. Raise its memory limit."
      - alert: ReplistoreOperatorDown
        expr: absent(replistore_operator_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No Replistore operator leads, so specs are not applied and stores may be unable to fail over.
