# Alerts on Liveway's metrics. Add this file to Prometheus's `rule_files`, and fit the thresholds to your traffic.
# The alerts on a share need a request a second, so that a few requests at night do not fire them.
groups:
  - name: liveway-traffic
    rules:
      - alert: LivewayErrors
        expr: |
          sum by (job, side, service) (rate(liveway_requests_total{outcome="error"}[5m]))
            / (sum by (job, side, service) (rate(liveway_requests_total[5m])) > 1) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests to {{ $labels.service }} fail"
          description: The access log and the warning "an attempt failed" give the cause.

      - alert: LivewayRefusals
        # An instance that cannot be reached is an error of its service, which LivewayErrors reports.
        expr: |
          sum by (job, side, service, reason) (rate(liveway_refusals_total{reason!="unreachable"}[5m]))
            / ignoring (reason) group_left ()
          (sum by (job, side, service) (rate(liveway_requests_total[5m])) > 1) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests to {{ $labels.service }} are refused as {{ $labels.reason }}"
          description: The access log's refusal_text says more, and docs/refusals.md explains each reason.

      - alert: LivewayCancelled
        expr: |
          sum by (job, side, service) (rate(liveway_requests_total{outcome="cancelled"}[5m]))
            / (sum by (job, side, service) (rate(liveway_requests_total[5m])) > 1) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests to {{ $labels.service }} are given up"
          description: If it hangs, a timeout in its policy lets failover and breakers act.

      - alert: LivewayNowhereToGo
        expr: |
          sum by (job, service, reason) (rate(liveway_refusals_total{reason=~"no_instance|unit_unavailable"}[5m])) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "Some users of {{ $labels.service }} cannot be served: {{ $labels.reason }}"
          description: Their unit is closed or has no instance. If it has failed, move them with `liveway shift`.

      - alert: LivewayWrongUnit
        expr: sum by (job, service) (rate(liveway_refusals_total{reason="wrong_unit"}[5m])) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.service }} keeps getting another unit's users"
          description: Its callers have another policy, or bypass Liveway. Compare the versions with `liveway fleet`.

      - alert: LivewaySlow
        expr: |
          histogram_quantile(0.99, sum by (job, side, service, le) (rate(liveway_request_duration_seconds_bucket[5m]))) > 1
            and sum by (job, side, service) (rate(liveway_requests_total[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "1% of requests to {{ $labels.service }} take over a second"
          description: A trace shows which hop is slow.

      - alert: LivewayRetries
        expr: |
          sum by (job, service) (rate(liveway_retries_total[5m]))
            / (sum by (job, service) (rate(liveway_requests_total{side="client"}[5m])) > 1) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Calls to {{ $labels.service }} need {{ $value | humanizePercentage }} more attempts"
          description: Retries hide a failing instance. The status page shows which.

      - alert: LivewayBreakerOpen
        # A breaker that keeps failing its probes goes back and forth between these two states.
        expr: sum by (job, breaker) (liveway_breakers{state=~"open|half_open"}) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The breaker {{ $labels.breaker }} does not close"
          description: The status page shows where it is open.

  - name: liveway-process
    rules:
      - alert: LivewayReloadFailed
        expr: liveway_failing_sources > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has not taken up a change"
          description: It serves with its last good policy. Its status page has the error.

      - alert: LivewayRedisUnavailable
        expr: rate(liveway_redis_fallbacks_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} decides its shared rate limits alone"
          description: Redis does not answer it in time.

      - alert: LivewayAccessLogDropping
        expr: increase(liveway_access_log_dropped_lines_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops lines of its access log"
          description: Its disk is full, or the log's reader has stalled.
