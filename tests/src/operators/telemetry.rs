//! Metrics.

use opentelemetry_sdk::metrics::{InMemoryMetricExporter, SdkMeterProvider};

use crate::rig::*;

/// A process that has served, refused, retried, fallen back, crossed units, opened a breaker and failed to reload.
async fn busy(name: &str) -> Rig {
    let own = service("concurrencyLimitPolicies: [{name: \"odd\\\"\\\\\\n\", maxConcurrency: 1}]")
        .replace("svc, aliases: [shop.test]", name);
    let called = service(
        "clusterPolicy: {type: failover, retryPolicy: {retry: 1, errorCodes: [500]}}, circuitBreakPolicies: [{level: SERVICE, errorCodes: [500], minCallsThreshold: 2}]",
    );
    let rig = Rig::of(builder(name, &[SPACE, LANES, &own, &called], "w@west-a").location(at("east-a"))).await;
    for _ in 0..2 {
        rig.script(|_| Act::Status(500).after(20))
            .ask("/private", &[("x-live-uid", "alice"), ("x-lane-code", "beta")])
            .await;
    }
    ask(&provider(rig.governance.server_layer()), "/", &[("x-live-rule-id", "private")]).await;
    rig.governance.set_policy(documents(&["{"])).unwrap_err();
    rig
}

#[tokio::test(start_paused = true)]
async fn the_metrics_count_what_happened_and_promtool_accepts_them() {
    let text = busy("front").await.governance.metrics();
    for (parts, value) in [
        (&["requests_total", "client", "error"][..], 1.0),
        (&["refusals_total", "client", "circuit_open"], 1.0),
        (&["refusals_total", "server", "unknown_rule"], 1.0),
        (&["retries_total"], 1.0),
        (&["cross_unit_calls_total"], 2.0),
        (&["lane_fallbacks_total"], 2.0),
        (&["liveway_breakers", "\"open\""], 1.0),
        (&["snapshot_version"], 1.0),
        (&["failed_reloads_total"], 1.0),
        (&["failing_sources"], 1.0),
        (&["duration_seconds_bucket", "client", "le=\"0.1\""], 1.0),
        (&["duration_seconds_bucket", "client", "le=\"0.25\""], 2.0),
    ] {
        assert_eq!(metric(&text, parts), value, "{parts:?} in {text}");
    }
    assert!(!text.contains("alice") && !text.contains("private"));
    tokio::time::resume();
    finish(program("promtool").args(["check", "metrics"]), &text).await.says(0, &[]);
}

#[tokio::test(start_paused = true)]
async fn a_source_counts_as_failing_until_it_is_mended() {
    let governance = busy("front").await.governance;
    governance.set_policy(documents(&[SPACE])).unwrap();
    assert_eq!(
        ["failing_sources", "failed_reloads"].map(|name| metric(&governance.metrics(), &[name])),
        [0.0, 1.0]
    );
}

#[tokio::test(start_paused = true)]
async fn opentelemetry_gets_the_same_metrics() {
    use opentelemetry_sdk::metrics::data::{AggregatedMetrics, MetricData};
    let exporter = InMemoryMetricExporter::default();
    let provider = SdkMeterProvider::builder().with_periodic_exporter(exporter.clone()).build();
    opentelemetry::global::set_meter_provider(provider.clone());
    let _rig = busy("observed").await;
    opentelemetry::global::set_meter_provider(opentelemetry::metrics::noop::NoopMeterProvider::new());
    provider.force_flush().unwrap();
    let exported = exporter.get_finished_metrics().unwrap();
    let total = |name: &str| {
        let is_ours = |attributes: &mut dyn Iterator<Item = &opentelemetry::KeyValue>| {
            attributes.filter(|one| one.value.as_str() == "observed").count() > 0
        };
        match exported[0]
            .scope_metrics()
            .flat_map(|scope| scope.metrics())
            .find(|metric| metric.name() == name)
            .unwrap()
            .data()
        {
            AggregatedMetrics::U64(MetricData::Sum(sum)) => sum
                .data_points()
                .filter(|point| is_ours(&mut point.attributes()))
                .map(|point| point.value())
                .sum::<u64>(),
            AggregatedMetrics::U64(MetricData::Gauge(gauge)) => gauge
                .data_points()
                .filter(|point| is_ours(&mut point.attributes()))
                .map(|point| point.value())
                .sum(),
            AggregatedMetrics::F64(MetricData::Histogram(all)) => all
                .data_points()
                .filter(|point| is_ours(&mut point.attributes()))
                .map(|point| point.count())
                .sum(),
            other => panic!("{other:?}"),
        }
    };
    let names = [
        "requests",
        "request.duration",
        "refusals",
        "retries",
        "cross_unit_calls",
        "lane_fallbacks",
        "breakers",
        "snapshot_version",
        "failed_reloads",
    ];
    assert_eq!(names.map(|name| total(&format!("liveway.{name}"))), [3, 3, 2, 1, 2, 2, 1, 1, 1]);
}
