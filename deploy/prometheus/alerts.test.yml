# Run with `promtool test rules alerts.test.yml`. Each test has series that fire its alert and series that must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: errors count from 5% of a busy service
    interval: 1m
    input_series:
      - { series: 'liveway_requests_total{side="client", service="sick", outcome="ok"}', values: 0+540x30 }
      - { series: 'liveway_requests_total{side="client", service="sick", outcome="error"}', values: 0+60x30 }
      - { series: 'liveway_requests_total{side="client", service="well", outcome="ok"}', values: 0+594x30 }
      - { series: 'liveway_requests_total{side="client", service="well", outcome="error"}', values: 0+6x30 }
      - { series: 'liveway_requests_total{side="client", service="idle", outcome="error"}', values: 0+6x30 }
    alert_rule_test:
      - { eval_time: 4m, alertname: LivewayErrors, exp_alerts: [] }
      - eval_time: 20m
        alertname: LivewayErrors
        exp_alerts:
          - exp_labels: { severity: critical, side: client, service: sick }
            exp_annotations:
              summary: "10% of requests to sick fail"
              description: The access log and the warning "an attempt failed" give the cause.

  - name: refusals count for each reason
    interval: 1m
    input_series:
      - { series: 'liveway_requests_total{side="server", service="shop", outcome="ok"}', values: 0+474x30 }
      - { series: 'liveway_requests_total{side="server", service="shop", outcome="refused"}', values: 0+126x30 }
      - { series: 'liveway_refusals_total{side="server", service="shop", reason="rate_limited"}', values: 0+120x30 }
      - { series: 'liveway_refusals_total{side="server", service="shop", reason="bad_key"}', values: 0+6x30 }
      - { series: 'liveway_refusals_total{side="server", service="shop", reason="unreachable"}', values: 0+120x30 }
    alert_rule_test:
      - { eval_time: 4m, alertname: LivewayRefusals, exp_alerts: [] }
      - eval_time: 20m
        alertname: LivewayRefusals
        exp_alerts:
          - exp_labels: { severity: warning, side: server, service: shop, reason: rate_limited }
            exp_annotations:
              summary: "20% of requests to shop are refused as rate_limited"
              description: The access log's refusal_text says more, and docs/refusals.md explains each reason.

  - name: cancellations count from a quarter
    interval: 1m
    input_series:
      - { series: 'liveway_requests_total{side="client", service="hung", outcome="cancelled"}', values: 0+600x30 }
      - { series: 'liveway_requests_total{side="client", service="well", outcome="ok"}', values: 0+540x30 }
      - { series: 'liveway_requests_total{side="client", service="well", outcome="cancelled"}', values: 0+60x30 }
    alert_rule_test:
      - { eval_time: 9m, alertname: LivewayCancelled, exp_alerts: [] }
      - eval_time: 20m
        alertname: LivewayCancelled
        exp_alerts:
          - exp_labels: { severity: warning, side: client, service: hung }
            exp_annotations:
              summary: "100% of requests to hung are given up"
              description: If it hangs, a timeout in its policy lets failover and breakers act.

  - name: users with nowhere to go count, unless it is only for a shift
    interval: 1m
    input_series:
      - { series: 'liveway_refusals_total{side="client", service="lost", reason="no_instance"}', values: 0+1x30 }
      - { series: 'liveway_refusals_total{side="client", service="shifted", reason="unit_unavailable"}', values: 0+0x14 500+0x15 }
      - { series: 'liveway_refusals_total{side="client", service="limited", reason="rate_limited"}', values: 0+60x30 }
    alert_rule_test:
      - { eval_time: 9m, alertname: LivewayNowhereToGo, exp_alerts: [] }
      - eval_time: 18m
        alertname: LivewayNowhereToGo
        exp_alerts:
          - exp_labels: { severity: critical, service: lost, reason: no_instance }
            exp_annotations:
              summary: "Some users of lost cannot be served: no_instance"
              description: Their unit is closed or has no instance. If it has failed, move them with `liveway shift`.

  - name: the wrong unit counts if it lasts
    interval: 1m
    input_series:
      - { series: 'liveway_refusals_total{side="server", service="stale", reason="wrong_unit"}', values: 0+1x30 }
      - { series: 'liveway_refusals_total{side="server", service="shifted", reason="wrong_unit"}', values: 0+0x14 500+0x15 }
    alert_rule_test:
      - { eval_time: 9m, alertname: LivewayWrongUnit, exp_alerts: [] }
      - eval_time: 18m
        alertname: LivewayWrongUnit
        exp_alerts:
          - exp_labels: { severity: critical, service: stale }
            exp_annotations:
              summary: "stale keeps getting another unit's users"
              description: Its callers have another policy, or bypass Liveway. Compare the versions with `liveway fleet`.

  - name: a busy service is slow by its p99
    interval: 1m
    input_series:
      - { series: 'liveway_request_duration_seconds_bucket{side="client", service="slow", le="1"}', values: 0+570x30 }
      - { series: 'liveway_request_duration_seconds_bucket{side="client", service="slow", le="2.5"}', values: 0+600x30 }
      - { series: 'liveway_request_duration_seconds_bucket{side="client", service="slow", le="+Inf"}', values: 0+600x30 }
      - { series: 'liveway_requests_total{side="client", service="slow", outcome="ok"}', values: 0+600x30 }
      - { series: 'liveway_request_duration_seconds_bucket{side="client", service="quick", le="1"}', values: 0+599x30 }
      - { series: 'liveway_request_duration_seconds_bucket{side="client", service="quick", le="2.5"}', values: 0+600x30 }
      - { series: 'liveway_request_duration_seconds_bucket{side="client", service="quick", le="+Inf"}', values: 0+600x30 }
      - { series: 'liveway_requests_total{side="client", service="quick", outcome="ok"}', values: 0+600x30 }
      - { series: 'liveway_request_duration_seconds_bucket{side="client", service="idle", le="1"}', values: 0+0x30 }
      - { series: 'liveway_request_duration_seconds_bucket{side="client", service="idle", le="2.5"}', values: 0+1x30 }
      - { series: 'liveway_request_duration_seconds_bucket{side="client", service="idle", le="+Inf"}', values: 0+1x30 }
      - { series: 'liveway_requests_total{side="client", service="idle", outcome="ok"}', values: 0+1x30 }
    alert_rule_test:
      - { eval_time: 9m, alertname: LivewaySlow, exp_alerts: [] }
      - eval_time: 20m
        alertname: LivewaySlow
        exp_alerts:
          - exp_labels: { severity: warning, side: client, service: slow }
            exp_annotations:
              summary: "1% of requests to slow take over a second"
              description: A trace shows which hop is slow.

  - name: retries count from a tenth of the calls
    interval: 1m
    input_series:
      - { series: 'liveway_requests_total{side="client", service="flaky", outcome="ok"}', values: 0+600x30 }
      - { series: 'liveway_retries_total{service="flaky"}', values: 0+120x30 }
      - { series: 'liveway_requests_total{side="client", service="well", outcome="ok"}', values: 0+600x30 }
      - { series: 'liveway_retries_total{service="well"}', values: 0+6x30 }
    alert_rule_test:
      - { eval_time: 9m, alertname: LivewayRetries, exp_alerts: [] }
      - eval_time: 20m
        alertname: LivewayRetries
        exp_alerts:
          - exp_labels: { severity: warning, service: flaky }
            exp_annotations:
              summary: "Calls to flaky need 20% more attempts"
              description: Retries hide a failing instance. The status page shows which.

  - name: a breaker counts while it probes, and not once it has closed
    interval: 1m
    input_series:
      - { series: 'liveway_breakers{breaker="stuck", state="open"}', values: 1 0 1 0 1 0 1 0 }
      - { series: 'liveway_breakers{breaker="stuck", state="half_open"}', values: 0 1 0 1 0 1 0 1 }
      - { series: 'liveway_breakers{breaker="mended", state="open"}', values: 1 1 0+0x5 }
      - { series: 'liveway_breakers{breaker="mended", state="closed"}', values: 0 0 1+0x5 }
    alert_rule_test:
      - { eval_time: 4m, alertname: LivewayBreakerOpen, exp_alerts: [] }
      - eval_time: 7m
        alertname: LivewayBreakerOpen
        exp_alerts:
          - exp_labels: { severity: warning, breaker: stuck }
            exp_annotations:
              summary: "The breaker stuck does not close"
              description: The status page shows where it is open.

  - name: a failed reload counts until it is mended
    interval: 1m
    input_series:
      - { series: 'liveway_failing_sources{instance="a"}', values: 0 0 0 1+0x20 0+0x5 }
    alert_rule_test:
      - { eval_time: 2m, alertname: LivewayReloadFailed, exp_alerts: [] }
      - { eval_time: 25m, alertname: LivewayReloadFailed, exp_alerts: [] }
      - eval_time: 22m
        alertname: LivewayReloadFailed
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "a has not taken up a change"
              description: It serves with its last good policy. Its status page has the error.

  - name: Redis counts if it stays away
    interval: 1m
    input_series:
      - { series: 'liveway_redis_fallbacks_total{instance="a"}', values: 0+60x30 }
      - { series: 'liveway_redis_fallbacks_total{instance="b"}', values: 0+0x14 9+0x15 }
    alert_rule_test:
      - { eval_time: 9m, alertname: LivewayRedisUnavailable, exp_alerts: [] }
      - eval_time: 18m
        alertname: LivewayRedisUnavailable
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "a decides its shared rate limits alone"
              description: Redis does not answer it in time.

  - name: dropped lines count at once
    interval: 1m
    input_series:
      - { series: 'liveway_access_log_dropped_lines_total{instance="a"}', values: 0 0 0 7+0x27 }
    alert_rule_test:
      - { eval_time: 2m, alertname: LivewayAccessLogDropping, exp_alerts: [] }
      - { eval_time: 25m, alertname: LivewayAccessLogDropping, exp_alerts: [] }
      - eval_time: 4m
        alertname: LivewayAccessLogDropping
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "a drops lines of its access log"
              description: Its disk is full, or the log's reader has stalled.
