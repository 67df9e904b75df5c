# Prometheus rules. They expect the servers to be scraped as the job "recservice".
groups:
  - name: recservice
    rules:
      - alert: RecServiceDown
        expr: up{job="recservice"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot be scraped."}
      - alert: RecServiceNotReady
        expr: recservice_ready == 0
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} is not ready. `recservice status` says why."}
      - alert: RecServiceProblem
        expr: recservice_problem > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has a problem with {{ $labels.subject }}. `recservice status` shows it."}
      - alert: RecServiceLostRecords
        # A gap that a start finds is there at the first scrape, so the counter shows no increase.
        expr: increase(recservice_gaps_total[15m]) > 0 or recservice_problem{subject=~"(gap in|missing records of) .*"} > 0
        labels: {severity: critical}
        annotations: {summary: "A log of {{ $labels.instance }} has lost records. `recservice status` says which."}
      - alert: RecServiceDatedAhead
        expr: rate(recservice_dated_ahead_total[15m]) > 0
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.feed }} keeps getting records that are dated ahead. Check the producers' clocks."}
      - alert: RecServiceFailing
        expr: sum by (instance) (rate(recservice_call_errors_total{code=~"UNAVAILABLE|DEADLINE_EXCEEDED|INTERNAL"}[5m])) > 0.1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Calls to {{ $labels.instance }} fail."}
      - alert: RecServiceShedding
        expr: sum by (instance) (rate(recservice_call_errors_total{code="RESOURCE_EXHAUSTED"}[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} refuses calls for overload."}
      - alert: RecServiceSlow
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(recservice_call_seconds_bucket{method=~"Recommend|SocialProof"}[5m]))) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The p99 of queries on {{ $labels.instance }} is over 100 ms."}
      - alert: RecServiceBehind
        expr: recservice_lag_seconds > 60
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.feed }} on {{ $labels.instance }} is over a minute behind its log."}
      - alert: RecServiceNoEvents
        expr: recservice_last_event_age_seconds > 3600
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.graph }} has had no event for an hour."}
      - alert: RecServiceBadRecords
        expr: increase(recservice_bad_records_total[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.feed }} gets invalid records. See `recservice bad-records`."}
      - alert: RecServiceSnapshotOld
        expr: recservice_snapshot_age_seconds > 7 * 86400 or recservice_live_follows_ratio > 0.5
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} needs a new snapshot."}
      - alert: RecServiceCatalogNearlyFull
        expr: recservice_catalog_items_ratio >= 0.75
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is near catalog.max_items, where it drops old item records and hides those items."}
      - alert: RecServiceCandidatesBehind
        expr: max by (query) (recservice_standing_lag_records) > 100000
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The standing query {{ $labels.query }} is far behind."}
      - alert: RecServiceShortOfReplicas
        expr: max(recservice_partitions_short_of_replicas) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: Some partitions have too few replicas.}
      - alert: RecServiceNoLease
        expr: min(recservice_partitions_without_lease) > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: No node emits candidates for some partitions.}
