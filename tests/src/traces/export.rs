//! What `liveway gateway` exports over OTLP, as Python's `opentelemetry-proto` decodes it.

use std::net::SocketAddr;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value as Json;
use tokio::time::timeout;

use crate::rig::tracer::{CALLERS_SPAN, CALLERS_TRACE, TRACEPARENT};
use crate::rig::*;

const ENDPOINT: &str = "OTEL_EXPORTER_OTLP_ENDPOINT";

/// The command in front of an instance that echoes.
struct Exporting {
    gateway: Server,
    _policy: tempfile::TempDir,
}

impl Exporting {
    async fn with(variables: &[(&str, &str)]) -> Self {
        let instances = format!("instances: [{{service: svc, address: '{}'}}]", serve(echo()).await);
        let policy = folder(&[("a.yaml", &instances)]);
        let (gateway, _) =
            Server::gateway_with(&format!("--policy {}", policy.path().display()), variables).await;
        Self { gateway, _policy: policy }
    }

    /// The head that the instance has got.
    async fn get(&self, headers: &[(&str, &str)]) -> String {
        let url = format!("http://{}/cart?user=alice", self.gateway.address);
        let reply = send(&plain(), request(&url, &[&[("host", "svc")], headers].concat())).await;
        assert_eq!(reply.status, 200);
        reply.text
    }

    /// Stops the gateway, and returns its log.
    async fn stop(mut self) -> String {
        signal(&self.gateway.child, "TERM").await;
        assert!(timeout(ms(30_000), self.gateway.child.wait()).await.unwrap().unwrap().success());
        self.gateway.log()
    }
}

async fn start_collector() -> (Server, String) {
    let collector = Server::start(&mut python("otlp_collector.py")).await;
    let url = format!("http://{}", collector.address);
    (collector, url)
}

/// All that a collector has been sent.
struct Exports(Vec<Json>);

impl Exports {
    async fn of(collector: Server) -> Self {
        Self(collector.last_lines().await.iter().map(|line| serde_json::from_str(line).unwrap()).collect())
    }

    /// The items at the end of a path of fields, each of which is a list.
    fn all(&self, path: &[&str]) -> Vec<&Json> {
        path.iter().fold(Vec::from_iter(&self.0), |items, field| {
            items.into_iter().filter_map(|item| item[field].as_array()).flatten().collect()
        })
    }

    fn spans(&self) -> Vec<&Json> {
        self.all(&["resourceSpans", "scopeSpans", "spans"])
    }

    fn metrics(&self) -> Vec<&Json> {
        self.all(&["resourceMetrics", "scopeMetrics", "metrics"])
    }
}

/// An attribute's value, whatever its type. Protobuf's JSON writes integers as strings.
fn attribute<'a>(item: &'a Json, key: &str) -> Option<&'a str> {
    let attribute = item["attributes"].as_array()?.iter().find(|attribute| attribute["key"] == key)?;
    attribute["value"].as_object()?.values().next()?.as_str()
}

fn hexadecimal(id: &Json) -> String {
    BASE64_STANDARD.decode(id.as_str().unwrap()).unwrap().iter().map(|byte| format!("{byte:02x}")).collect()
}

#[tokio::test]
async fn traces_and_metrics_reach_the_collector_by_the_exit() {
    let (collector, url) = start_collector().await;
    // Nothing is due to be sent before the gateway stops.
    let gateway = Exporting::with(&[(ENDPOINT, &url), ("OTEL_BSP_SCHEDULE_DELAY", "600000")]).await;
    let sent_on = gateway.get(&[TRACEPARENT, ("tracestate", "vendor=1")]).await;
    assert_eq!(gateway.stop().await.matches("WARN").count(), 0);

    let exports = Exports::of(collector).await;
    let span = |kind: &str| {
        exports.spans().into_iter().find(|span| span["kind"] == format!("SPAN_KIND_{kind}")).unwrap()
    };
    let [server, call, client] = ["SERVER", "INTERNAL", "CLIENT"].map(span);
    assert_eq!(exports.spans().len(), 3);
    assert_eq!(hexadecimal(&server["parentSpanId"]), CALLERS_SPAN);
    assert_eq!([&call["parentSpanId"], &client["parentSpanId"]], [&server["spanId"], &call["spanId"]]);
    let traceparent = format!("traceparent: 00-{CALLERS_TRACE}-{}-01\n", hexadecimal(&client["spanId"]));
    assert!(sent_on.contains(&traceparent) && sent_on.contains("tracestate: vendor=1\n"), "{sent_on}");
    assert_eq!(
        [attribute(server, "url.path"), attribute(client, "http.response.status_code")],
        [Some("/cart"), Some("200")]
    );

    let requests = exports.metrics().into_iter().find(|metric| metric["name"] == "liveway.requests").unwrap();
    let points = requests["sum"]["dataPoints"].as_array().unwrap();
    let served = Vec::from_iter(
        points.iter().filter(|point| point["asInt"] == "1").map(|point| attribute(point, "service")),
    );
    assert!(
        served.len() == 2 && served.contains(&Some("gateway")) && served.contains(&Some("svc")),
        "{requests}"
    );
    assert!(points.iter().all(|point| attribute(point, "process") == Some("gateway")), "{requests}");
    assert!(exports.metrics().iter().any(|metric| metric["name"] == "liveway.request.duration"));

    let resources = [exports.all(&["resourceSpans"]), exports.all(&["resourceMetrics"])].concat();
    for resource in resources.iter().map(|one| &one["resource"]) {
        assert_eq!(attribute(resource, "service.name"), Some("gateway"));
        assert!(attribute(resource, "service.instance.id").is_some());
    }
    assert!(exports.0.iter().all(|export| export["headers"]["content-type"] == "application/x-protobuf"));
    assert!(!Json::from(exports.0).to_string().contains("alice"));
}

#[tokio::test]
async fn the_standard_variables_set_the_name_the_headers_tls_and_sampling() {
    let (certificate, key) = certificate();
    let files = folder(&[("authority.pem", &certificate), ("both.pem", &format!("{certificate}{key}"))]);
    let collector = Server::start(python("otlp_collector.py").arg(files.path().join("both.pem"))).await;
    let gateway = Exporting::with(&[
        ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", &format!("https://{}/v1/traces", collector.address)),
        ("OTEL_EXPORTER_OTLP_CERTIFICATE", files.path().join("authority.pem").to_str().unwrap()),
        ("OTEL_EXPORTER_OTLP_HEADERS", "x-tenant=shop"),
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip"),
        ("OTEL_SERVICE_NAME", "front-door"),
        ("OTEL_RESOURCE_ATTRIBUTES", "service.name=overruled,service.instance.id=pod%201"),
        ("OTEL_TRACES_SAMPLER", "parentbased_traceidratio"),
        ("OTEL_TRACES_SAMPLER_ARG", "0"),
        ("OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS", "PURGE,POST"),
    ])
    .await;
    assert!(gateway.get(&[]).await.contains("-00\n"));
    gateway.get(&[TRACEPARENT]).await;
    gateway.stop().await;

    let exports = Exports::of(collector).await;
    assert_eq!(
        Vec::from_iter(exports.spans().iter().map(|span| hexadecimal(&span["traceId"]))),
        [CALLERS_TRACE; 3]
    );
    assert_eq!(exports.spans().iter().filter(|span| span["name"] == "HTTP").count(), 2);
    assert_eq!(exports.metrics().len(), 0);
    let headers = &exports.0[0]["headers"];
    assert_eq!([&headers["x-tenant"], &headers["content-encoding"]], ["shop", "gzip"]);
    let resource = &exports.all(&["resourceSpans"])[0]["resource"];
    assert_eq!(
        ["service.name", "service.instance.id"].map(|key| attribute(resource, key).unwrap()),
        ["front-door", "pod 1"]
    );
}

#[tokio::test]
async fn without_an_export_of_traces_the_trace_headers_pass_untouched() {
    for (variable, value, has_metrics, complaint) in [
        ("OTEL_SDK_DISABLED", "TRUE", false, ""),
        ("OTEL_TRACES_EXPORTER", "none", true, ""),
        ("OTEL_TRACES_EXPORTER", "zipkin", true, "OTEL_TRACES_EXPORTER is `zipkin`"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc", false, "speaks only `http/protobuf`"),
        ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "COLLECTOR", true, "begins with http://"),
        ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "http://root:hunter2@COLLECTOR", true, "has a user in it"),
        (
            "OTEL_EXPORTER_OTLP_HEADERS",
            "a=1,Authorization: hunter2",
            false,
            "item 2 of OTEL_EXPORTER_OTLP_HEADERS",
        ),
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "zstd", false, "only `gzip` and `none`"),
        ("OTEL_TRACES_SAMPLER", "ALWAYS_OFF", true, "OTEL_TRACES_SAMPLER is `ALWAYS_OFF`"),
        ("OTEL_TRACES_SAMPLER_ARG", "10%", true, "not a number from 0 to 1"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "99999999999999", true, "not a number from 1 to 1000000"),
        ("OTEL_EXPORTER_OTLP_TRACES_TIMEOUT", "5s", true, "not a number of milliseconds"),
        ("OTEL_EXPORTER_OTLP_TRACES_CERTIFICATE", "/missing.pem", true, "/missing.pem"),
        ("OTEL_EXPORTER_OTLP_TRACES_CLIENT_CERTIFICATE", "/own.pem", true, "cannot present a certificate"),
    ] {
        let (collector, url) = start_collector().await;
        let value = &*value.replace("COLLECTOR", &collector.address.to_string());
        let gateway =
            Exporting::with(&[(ENDPOINT, &url), ("OTEL_TRACES_SAMPLER", "traceidratio"), (variable, value)])
                .await;
        assert!(gateway.get(&[TRACEPARENT]).await.contains(TRACEPARENT.1), "{variable}");
        let log = gateway.stop().await;
        assert!(
            log.contains(complaint) && log.contains("ERROR") != complaint.is_empty(),
            "{variable}: {log}"
        );
        assert!(!log.contains("hunter2"), "{log}");

        let exports = Exports::of(collector).await;
        assert!(exports.spans().is_empty() && exports.metrics().is_empty() != has_metrics, "{variable}");
    }
}

#[tokio::test]
async fn with_no_propagator_the_gateway_starts_traces_of_its_own() {
    let (collector, url) = start_collector().await;
    let gateway = Exporting::with(&[(ENDPOINT, &url), ("OTEL_PROPAGATORS", "b3")]).await;
    assert!(gateway.get(&[TRACEPARENT]).await.contains(TRACEPARENT.1));
    assert!(gateway.stop().await.contains("OTEL_PROPAGATORS has `b3`"));
    assert_ne!(hexadecimal(&Exports::of(collector).await.spans()[0]["traceId"]), CALLERS_TRACE);
}

#[tokio::test]
async fn a_collector_that_is_down_or_silent_holds_up_neither_requests_nor_the_exit() {
    let (closed, _kept) = closed_port();
    let (silent, _never_accepting) = bind().await;
    let failing = serve(axum::Router::new().fallback(async || http::StatusCode::UNAUTHORIZED)).await;
    let cases: [(SocketAddr, &str); 3] = [
        (closed, "Connection refused"),
        (silent, "the last traces and metrics"),
        (failing, "it answered 401"),
    ];

    let try_with = async |(collector, complaint): (SocketAddr, &str)| {
        // Each span is a batch, the queue overflows, and an export may wait for longer than the test.
        let gateway = Exporting::with(&[
            (ENDPOINT, &format!("http://{collector}")),
            ("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", "1"),
            ("OTEL_BSP_MAX_QUEUE_SIZE", "8"),
            ("OTEL_EXPORTER_OTLP_TIMEOUT", "600000"),
        ])
        .await;
        for _ in 0..100 {
            gateway.get(&[]).await;
        }
        let log = gateway.stop().await;
        assert!(log.contains(complaint) && log.lines().count() < 15, "{log}");
    };
    futures_util::future::join_all(cases.map(try_with)).await;
}

#[tokio::test]
async fn a_signal_ends_the_wait_for_a_silent_collector() {
    let (collector, socket) = bind().await;
    let variables = [(ENDPOINT, &*format!("http://{collector}")), ("OTEL_METRIC_EXPORT_INTERVAL", "600000")];
    let Exporting { mut gateway, _policy } = Exporting::with(&variables).await;

    signal(&gateway.child, "TERM").await;
    let _last_export = socket.accept().await.unwrap();
    let has_exited = async || {
        signal(&gateway.child, "TERM").await;
        timeout(ms(200), gateway.child.wait()).await.is_ok()
    };
    eventually("it exits", has_exited).await;
    assert!(!gateway.log().contains("the last traces and metrics"), "{}", gateway.log());
}
