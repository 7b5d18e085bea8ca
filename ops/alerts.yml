# Prometheus rules. docs/runbook.md says what to do about each.
groups:
  - name: nearcopy
    rules:
      - alert: NearcopyMasterDown
        expr: nearcopy_master_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot reach its master, and refuses writes" }
      - alert: NearcopyStorageFailed
        expr: nearcopy_storage_failed == 1
        labels: { severity: critical }
        annotations: { summary: "The disk of {{ $labels.instance }} is full or failing" }
      - alert: NearcopyTableFailed
        expr: nearcopy_table_failed == 1
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot copy {{ $labels.table }}" }
      - alert: NearcopyNotReady
        expr: nearcopy_ready == 0
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has not finished its first fill" }
      # Four times the default resync_every.
      - alert: NearcopyTableStale
        expr: nearcopy_table_age_seconds > 1200
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.table }} was last current {{ $value | humanizeDuration }} ago" }
      - alert: NearcopyFeedBehind
        expr: nearcopy_feed_down == 1 or nearcopy_feed_lag_seconds > 30
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "The change feed of {{ $labels.instance }} is down or behind" }
      - alert: NearcopyAuditFoundWrongRows
        expr: increase(nearcopy_audit_wrong_rows_total[1h]) > 0
        labels: { severity: critical }
        annotations: { summary: "The feed of {{ $labels.instance }} has missed changes; its log has the table and the keys" }
      - alert: NearcopyDriftUnrepaired
        expr: nearcopy_table_unrepaired_rows > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "A verify found wrong rows in {{ $labels.table }}, and no resync has repaired them" }
      # A table that can never be followed is left out by the second half.
      - alert: NearcopyTableNoLongerFollowed
        expr: nearcopy_table_followed == 0 and max_over_time(nearcopy_table_followed[1d]) == 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} no longer follows {{ $labels.table }}; its status has the reason" }
      - alert: NearcopyUnresolvedCommits
        expr: nearcopy_unresolved_commit_age_seconds > 60 or nearcopy_unresolved_commits > 1000
        labels: { severity: warning }
        annotations: { summary: "Writes through {{ $labels.instance }} do not reach its copy, and may soon be refused" }
      - alert: NearcopyRetainedWal
        expr: nearcopy_retained_wal_bytes > 5e9
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The master keeps {{ $value | humanize }}B of WAL for {{ $labels.instance }}" }
      - alert: NearcopyFleetBrokerDown
        expr: nearcopy_fleet_broker_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot reach its fleet's broker, and its copy grows older" }
      - alert: NearcopyFleetWithoutRelay
        expr: nearcopy_fleet_has_relay == 0 and nearcopy_fleet_broker_up == 1 and nearcopy_fleet_refused == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} hears from no relay, and its copy grows older" }
      - alert: NearcopyFleetMemberRefused
        expr: nearcopy_fleet_refused == 1
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not fit its fleet; its status has the reason" }
      - alert: NearcopyFleetRelayInTrouble
        expr: nearcopy_fleet_error == 1 and nearcopy_fleet_is_relay == 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot store snapshots, so new members cannot fill" }
      # Half the default fleet_slot_limit.
      - alert: NearcopyFleetRetainedWal
        expr: nearcopy_fleet_retained_wal_bytes > 4e9
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "The master keeps {{ $value | humanize }}B of WAL for the fleet of {{ $labels.instance }}" }
      # Drift is expected where the master has other writers and is not followed.
      - alert: NearcopyDrift
        expr: increase(nearcopy_drift_rows_total[30m]) > 0
        labels: { severity: info }
        annotations: { summary: "A resync found drift in {{ $labels.table }}" }
      - alert: NearcopyErrors
        expr: rate(nearcopy_responses_total{class="5xx"}[5m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} answers with server errors" }
