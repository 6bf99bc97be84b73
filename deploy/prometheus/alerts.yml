groups:
  - name: reckonfs
    rules:
      - alert: ReckonFilesUnavailable
        expr: max(reckon_outage) > 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "Some files cannot be read or written"
          remedy: "`reckon status` says why, and what to do."

      - alert: ReckonMetaserversDown
        expr: absent(reckon_groups_held)
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "No metaserver answers"
          remedy: "Start them on their folders."

      - alert: ReckonBlocksLost
        expr: reckon_blocks_lost > 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.instance }} needs blocks that no datanode can supply"
          remedy: "Bring back the datanodes that are down. `reckon fsck` names the files."

      - alert: ReckonGroupWithoutPrimary
        expr: reckon_groups_without_primary > 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.instance }} sees part of the namespace without a primary"
          remedy: "Start or reconnect the metaservers that `reckon status` shows as down."

      - alert: ReckonServerDown
        expr: up{job="reckonfs"} == 0
        for: 2m
        labels: {severity: warn}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          remedy: "Restart it. After --dead-after, the others take over its roles."

      - alert: ReckonServerCutOff
        expr: reckon_ready == 0
        for: 2m
        labels: {severity: warn}
        annotations:
          summary: "{{ $labels.instance }} runs, but is out of touch with its cluster"
          remedy: "Its /ready page gives the reason."

      - alert: ReckonRepairStalled
        expr: reckon_blocks_wanted > 0 and deriv(reckon_blocks_wanted[30m]) >= 0
        for: 30m
        labels: {severity: warn}
        annotations:
          summary: "{{ $labels.instance }} lacks replicas, and is not catching up"
          remedy: "Read its log, and check its free space and --repair-bandwidth."

      - alert: ReckonReplicasDamaged
        expr: increase(reckon_replicas_damaged_total[1h]) > 0
        labels: {severity: warn}
        annotations:
          summary: "{{ $labels.instance }} found replicas that were rotten or gone"
          remedy: "They heal unaided. If it recurs, replace the disk."

      - alert: ReckonDatanodeNearlyFull
        expr: reckon_datanode_free_bytes / reckon_datanode_capacity_bytes < 0.15
        for: 10m
        labels: {severity: warn}
        annotations:
          summary: "{{ $labels.instance }} has less than 15% of its room left"
          remedy: "Add datanodes, or delete files."

      - alert: ReckonMetadataDiskSlow
        expr: histogram_quantile(0.99, rate(reckon_raft_log_sync_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warn}
        annotations:
          summary: "{{ $labels.instance }} takes over 250 ms to sync its log"
          remedy: "Give the metaserver a faster disk, or one of its own."

      - alert: ReckonMetadataDamaged
        expr: reckon_metadata_findings > 0 or reckon_metadata_replicas_mending > 0
        for: 1m
        labels: {severity: warn}
        annotations:
          summary: "{{ $labels.instance }} has found damage in its metadata"
          remedy: "`reckon status` names the file, and says whether it is mended. Check the disk."

      - alert: ReckonMetaserverNearlyFull
        expr: reckon_metaserver_low_on_room > 0
        for: 5m
        labels: {severity: warn}
        annotations:
          summary: "{{ $labels.instance }} is running out of room for metadata"
          remedy: "Make room on its disk, delete files, or add metaservers."

      - alert: ReckonDatanodeDiskFailing
        expr: reckon_datanode_disk_failing > 0
        for: 1m
        labels: {severity: warn}
        annotations:
          summary: "{{ $labels.instance }} has a disk that fails writes"
          remedy: "Keep it running until `reckon status` says that it is drained, and replace the disk."

      - alert: ReckonBackupOverdue
        expr: reckon_backup_age_seconds > 2 * reckon_backup_interval_seconds + 60
        for: 10m
        labels: {severity: warn}
        annotations:
          summary: "{{ $labels.instance }} has no recent backup"
          remedy: "`reckon status` says what holds it up. Check the room on its disk."

      - alert: ReckonReclaimedEarly
        expr: increase(reckon_reclaimed_early_bytes_total[1h]) > 0
        labels: {severity: warn}
        annotations:
          summary: "The datanodes ran short of room, so older backups may lack bytes"
          remedy: "Add datanodes, or shorten --reclaim-after."
