# promtool test rules deploy/prometheus/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: each rule fires for the sick server, and none for the sound one
    interval: 1m
    input_series:
      - {series: 'up{job="reckonfs",instance="sick"}', values: 0x60}
      - {series: 'up{job="reckonfs",instance="sound"}', values: 1x59 0}
      - {series: 'reckon_ready{instance="sick"}', values: 0x60}
      - {series: 'reckon_ready{instance="sound"}', values: 1x60}
      - {series: 'reckon_blocks_lost{instance="sick"}', values: 1x60}
      - {series: 'reckon_blocks_lost{instance="sound"}', values: 0x60}
      - {series: 'reckon_groups_without_primary{instance="sick"}', values: 4x60}
      - {series: 'reckon_groups_without_primary{instance="sound"}', values: 0x59 4}
      - {series: 'reckon_blocks_wanted{instance="sick"}', values: 900x60}
      - {series: 'reckon_blocks_wanted{instance="sound"}', values: 900-10x60}
      - {series: 'reckon_replicas_damaged_total{instance="sick"}', values: 0x30 1x30}
      - {series: 'reckon_replicas_damaged_total{instance="sound"}', values: 1x60}
      - {series: 'reckon_datanode_free_bytes{instance="sick"}', values: 10x60}
      - {series: 'reckon_datanode_free_bytes{instance="sound"}', values: 20x60}
      - {series: 'reckon_datanode_capacity_bytes{instance="sick"}', values: 100x60}
      - {series: 'reckon_datanode_capacity_bytes{instance="sound"}', values: 100x60}
      - {series: 'reckon_raft_log_sync_seconds_bucket{instance="sick",le="0.4"}', values: 0x60}
      - {series: 'reckon_raft_log_sync_seconds_bucket{instance="sick",le="+Inf"}', values: 0+9x60}
      - {series: 'reckon_raft_log_sync_seconds_bucket{instance="sound",le="0.1"}', values: 0+9x60}
      - {series: 'reckon_raft_log_sync_seconds_bucket{instance="sound",le="+Inf"}', values: 0+9x60}
      - {series: 'reckon_metadata_findings{instance="sick"}', values: 1x60}
      - {series: 'reckon_metadata_findings{instance="sound"}', values: 0x60}
      - {series: 'reckon_metaserver_low_on_room{instance="sick"}', values: 1x60}
      - {series: 'reckon_metaserver_low_on_room{instance="sound"}', values: 0x60}
      - {series: 'reckon_groups_held{instance="sound"}', values: 13x60}
      - {series: 'reckon_outage{instance="sound"}', values: 0x59 1}
      - {series: 'reckon_datanode_disk_failing{instance="sick"}', values: 1x60}
      - {series: 'reckon_datanode_disk_failing{instance="sound"}', values: 0x60}
      - {series: 'reckon_backup_age_seconds{instance="sick"}', values: 7000+60x60}
      - {series: 'reckon_backup_age_seconds{instance="sound"}', values: 0+60x60}
      - {series: 'reckon_backup_interval_seconds{instance="sick"}', values: 3600x60}
      - {series: 'reckon_backup_interval_seconds{instance="sound"}', values: 3600x60}
      - {series: 'reckon_reclaimed_early_bytes_total{instance="sick"}', values: 0x30 9x30}
      - {series: 'reckon_reclaimed_early_bytes_total{instance="sound"}', values: 9x60}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples:
          - {labels: '{instance="sick"}', value: 13}
