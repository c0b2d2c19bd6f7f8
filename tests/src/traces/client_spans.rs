//! The spans of calls and attempts, and the trace context that goes out.

use std::time::Duration;

use http_body_util::BodyExt;
use liveway::layer::{BalanceLayer, FailoverLayer, PropagateLayer};
use liveway::{Body, Context};
use opentelemetry::baggage::BaggageExt;
use opentelemetry::context::FutureExt;
use opentelemetry::trace::{SpanKind, Status, TraceContextExt, Tracer as _};
use opentelemetry::{Context as Otel, KeyValue, Value, global};
use tower::{ServiceBuilder, ServiceExt};
use tracing::Instrument;
use tracing_subscriber::layer::SubscriberExt;

use crate::rig::tracer::*;
use crate::rig::*;

const RETRIES: &str =
    "clusterPolicy: {type: failover, retryPolicy: {retry: 2, interval: 1, errorCodes: [503, 14]}}";

#[tokio::test(start_paused = true)]
async fn each_attempt_is_a_client_span_that_its_request_names() {
    for setup in Setup::WORKING {
        let tracer = Tracer::install(setup);
        let rig = Rig::of(builder("shop", &[SPACE, LANES, &service(RETRIES)], "a:81@east-a+beta")).await;
        rig.script(|seen| if seen.number == 0 { Act::Status(503) } else { Act::Name });
        let secrets = [("x-live-uid", "alice"), ("x-lane-code", "beta"), ("authorization", "Bearer hunter2")];
        assert_eq!(rig.ask("GET http://root:hunter2@svc/items/7?user=alice", &secrets).await, "a");

        let spans = tracer.take();
        assert_eq!(spans.tree(), "Internal liveway.call\n  Client GET !503\n  Client GET", "{setup:?}");
        let attempts = spans.of_kind(SpanKind::Client);
        for (attempt, sent) in attempts.iter().zip(rig.seen()) {
            assert_eq!(sent.header("traceparent"), traceparent_of(attempt));
            assert!(!sent.headers.contains_key("tracestate"));
            assert_attributes(
                attempt,
                "http.request.method=GET url.full=http://a:81/items/7 server.address=a server.port=81",
            );
            assert_attributes(attempt, "service.peer.name=svc instance=a:81 unit=east cell=east-a lane=beta");
        }
        assert_attributes(attempts[0], "http.response.status_code=503 http.request.resend_count= cancelled=");
        assert_attributes(
            attempts[1],
            "http.response.status_code=200 http.request.resend_count=1 error.type=",
        );
        assert!(
            attempts[1].attributes.contains(&KeyValue::new("http.response.status_code", Value::I64(200)))
        );
        assert_attributes(
            spans.only(SpanKind::Internal),
            "service=svc attempts=2 http.response.status_code=",
        );

        let everything = format!("{spans:?}");
        assert!(!everything.contains("alice") && !everything.contains("hunter2"), "{everything}");
    }
}

#[tokio::test(start_paused = true)]
async fn every_way_of_failing_marks_the_attempt_and_the_call() {
    let timeout = "clusterPolicy: {type: failover, retryPolicy: {retry: 0, timeout: 50}}";
    let fault = "faultInjectionPolicies: [{type: error, errorCode: 500, percent: 100}]";
    let broken = || Act::Answer(response(200, &[], streamed([data("a"), Err("cut".into())])));
    let refused_there = || Act::Answer(response(429, &[("x-liveway-refusal", "rate_limited")], ""));
    let cases: [(&str, MakeAct, &str, &str); 7] = [
        ("", || Act::Status(404), "404", "error.type=404 http.response.status_code=404"),
        ("", || Act::Refuse, "connect", "error.type=connect http.response.status_code="),
        ("", || Act::Reset, "no_answer", "error.type=no_answer"),
        ("", broken, "no_answer", "error.type=no_answer http.response.status_code=200"),
        ("", refused_there, "rate_limited", "error.type=429 refusal=rate_limited"),
        (
            timeout,
            || Act::Hang,
            "deadline_exceeded",
            "error.type=deadline_exceeded http.response.status_code=",
        ),
        (fault, || Act::Name, "fault_injected", "error.type=fault_injected refusal=fault_injected"),
    ];
    for setup in [Setup::Api, Setup::Bridge] {
        let tracer = Tracer::install(setup);
        for (policy, act, calls_error, attempts_attributes) in cases {
            let rig = Rig::new(policy, "a").await;
            rig.script(move |_| act());
            if let Ok(response) = rig.client.clone().oneshot(request("/", &[])).await {
                let _ = response.collect().await;
            }

            let spans = tracer.take();
            let (call, attempt) = (spans.only(SpanKind::Internal), spans.only(SpanKind::Client));
            assert_attributes(attempt, attempts_attributes);
            assert_eq!(attribute(call, "error.type"), calls_error);
            assert!([call, attempt].iter().all(|span| matches!(span.status, Status::Error { .. })));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_is_described_unless_the_text_is_the_applications() {
    let tracer = Tracer::install(Setup::Api);
    let rig = Rig::new("", "a").await;
    rig.script(|_| Act::Refuse);
    rig.client.clone().oneshot(request("/", &[])).await.unwrap_err();
    let described = Status::error("no connection could be made: connection refused");
    assert_eq!(tracer.take().only(SpanKind::Client).status, described);

    let failing =
        tower::service_fn(async |_| Err::<http::Response<Body>, _>("the token hunter2 has expired"));
    let client = ServiceBuilder::new().layer(rig.governance.client_layer()).service(failing);
    client.oneshot(request("/", &[])).await.unwrap_err();
    let spans = tracer.take();
    assert_eq!(spans.tree(), "Internal liveway.call !middleware\n  Client GET !middleware");
    assert!(!format!("{spans:?}").contains("hunter2"));
}

#[tokio::test(start_paused = true)]
async fn a_refused_call_has_its_reason_and_no_client_span() {
    let open = "circuitBreakPolicies: [{level: SERVICE, forceOpen: true}]";
    let degraded =
        "circuitBreakPolicies: [{level: SERVICE, forceOpen: true, degradeConfig: {responseBody: later}}]";
    for setup in Setup::WORKING {
        let tracer = Tracer::install(setup);
        for (policy, tree) in
            [(open, "Internal liveway.call !circuit_open"), (degraded, "Internal liveway.call")]
        {
            Rig::new(policy, "a").await.ask("/", &[]).await;
            let spans = tracer.take();
            assert_eq!(spans.tree(), tree);
            assert_attributes(spans.only(SpanKind::Internal), "refusal=circuit_open");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_grpc_attempt_has_its_method_and_the_status_wherever_that_comes() {
    let cases: [(MakeAct, &str); 6] = [
        (|| Act::Answer(grpc_response("0")), "rpc.response.status_code=OK error.type="),
        (|| Act::Answer(grpc_response("5")), "rpc.response.status_code=NOT_FOUND error.type=NOT_FOUND"),
        (|| Act::Answer(trailers_only("7", &[])), "error.type=PERMISSION_DENIED"),
        (|| Act::Status(502), "rpc.response.status_code=UNAVAILABLE error.type=UNAVAILABLE"),
        (|| Act::Name, "rpc.response.status_code=UNKNOWN error.type=UNKNOWN"),
        (|| Act::Refuse, "rpc.response.status_code=UNAVAILABLE error.type=connect"),
    ];
    let tracer = Tracer::install(Setup::Api);
    for (act, expected) in cases {
        Rig::new("", "a").await.script(move |_| act()).ask(PLACE, &[]).await;
        let spans = tracer.take();
        let attempt = spans.only(SpanKind::Client);
        assert_eq!(attempt.name, "shop.Orders/Place");
        assert_attributes(
            attempt,
            "rpc.system.name=grpc rpc.method=shop.Orders/Place server.address=a url.full=",
        );
        assert_attributes(attempt, expected);
    }

    let rig = Rig::new(RETRIES, "a").await;
    rig.script(|seen| Act::Answer(grpc_response(if seen.number == 0 { "14" } else { "0" })))
        .ask(PLACE, &[])
        .await;
    let retried =
        "Internal liveway.call\n  Client shop.Orders/Place !UNAVAILABLE\n  Client shop.Orders/Place";
    assert_eq!(tracer.take().tree(), retried);
}

#[tokio::test(start_paused = true)]
async fn a_span_lasts_as_long_as_its_stream_and_a_cancelled_one_is_no_error() {
    let tracer = Tracer::install(Setup::Bridge);
    let rig = Rig::new("", "a").await;
    let (_sender, body) = piped();
    let body = std::sync::Mutex::new(body);
    rig.script(move |_| Act::Answer(response(200, &[], std::mem::take(&mut *body.lock().unwrap()))));

    let stream = rig.client.clone().oneshot(request(PLACE, &[])).await.unwrap();
    assert_eq!(tracer.take().tree(), "");
    drop(stream);
    let spans = tracer.take();
    assert_eq!(spans.tree(), "Internal liveway.call\n  Client shop.Orders/Place");
    assert_attributes(spans.only(SpanKind::Client), "cancelled=true rpc.response.status_code=CANCELLED");

    rig.script(|_| Act::Hang);
    tokio::time::timeout(ms(10), rig.ask("/", &[])).await.unwrap_err();
    let spans = tracer.take();
    assert_eq!(spans.tree(), "Internal liveway.call\n  Client GET");
    assert_attributes(spans.only(SpanKind::Client), "cancelled=true");
}

#[tokio::test(start_paused = true)]
async fn a_method_that_is_not_known_does_not_name_a_span() {
    let tracer = Tracer::install(Setup::Api);
    let rig = Rig::new("", "a").await;
    for (line, name, attributes) in [
        ("PURGE /", "HTTP", "http.request.method=_OTHER http.request.method_original=PURGE"),
        ("GRPC /a/b/c", "grpc", "rpc.method=_OTHER rpc.method_original=a/b/c"),
    ] {
        rig.ask(line, &[]).await;
        let spans = tracer.take();
        assert_eq!(spans.only(SpanKind::Client).name, name);
        assert_attributes(spans.only(SpanKind::Client), attributes);
    }
}

#[tokio::test(start_paused = true)]
async fn the_propagator_leaves_baggage_to_our_rules() {
    let baggage =
        || Otel::new().with_baggage([KeyValue::new("x-live-uid", "alice"), KeyValue::new("theirs", "1")]);
    for setup in Setup::WORKING {
        for (writes_baggage, url) in [(true, "/"), (false, "/"), (true, "http://elsewhere/")] {
            let mut sent = Vec::new();
            for setup in [Setup::NoTracer, setup] {
                let _tracer = Tracer::install(setup);
                let rig = Rig::of(builder("shop", &[], "a").baggage(writes_baggage)).await;
                rig.ask(url, &[("baggage", "own=2;p")]).with_context(baggage()).await;
                sent.push(rig.seen().remove(0).headers);
            }
            assert!(sent[1].remove("traceparent").is_some());
            assert_eq!(sent[0], sent[1], "{setup:?} {url}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_tracer_the_trace_headers_pass_as_they_are() {
    let tracer = Tracer::install(Setup::NoTracer);
    let rig = Rig::new("", "a").await;
    let client = rig.client.clone();
    let pass_on = async move || ask(&client, "/", &[TRACEPARENT, ("tracestate", "odd;state")]).await;
    let app = axum::Router::new().fallback(pass_on).layer(rig.governance.server_layer());
    ask(&app, "/", &[TRACEPARENT]).await;
    rig.ask("/", &[]).await;

    let sent = rig.seen();
    assert_eq!([sent[0].header("traceparent"), sent[0].header("tracestate")], [TRACEPARENT.1, "odd;state"]);
    assert_eq!(sent[1].header("traceparent"), "");
    assert_eq!(tracer.take().tree(), "");
}

#[tokio::test(start_paused = true)]
async fn a_tracer_that_comes_later_is_found() {
    let rig = Rig::new("", "a").await;
    rig.ask("/", &[]).await;
    let tracer = Tracer::install(Setup::Api);
    tokio::time::sleep(Duration::from_secs(1)).await;
    rig.ask("/", &[]).await;
    assert_eq!(tracer.take().tree(), "Internal liveway.call\n  Client GET");
}

#[tokio::test(start_paused = true)]
async fn if_a_filter_hides_our_spans_the_applications_is_the_parent() {
    let tracer = Tracer::install(Setup::BridgeFiltered);
    let rig = Rig::new("", "a").await;
    rig.ask("/", &[]).instrument(tracing::info_span!("job")).await;
    assert_eq!(rig.seen()[0].header("traceparent"), traceparent_of(tracer.take().only(SpanKind::Internal)));
}

#[tokio::test(start_paused = true)]
async fn a_trace_that_was_injected_by_hand_is_continued() {
    for setup in Setup::WORKING {
        let tracer = Tracer::install(setup);
        let rig = Rig::new("", "a").await;
        rig.ask("/", &[TRACEPARENT, ("tracestate", "a=1"), ("tracestate", "b=2")]).await;

        let spans = tracer.take();
        let sent = rig.seen().remove(0);
        assert_eq!(spans.only(SpanKind::Internal).parent_span_id.to_string(), CALLERS_SPAN);
        assert_eq!(sent.header("traceparent"), traceparent_of(spans.only(SpanKind::Client)));
        assert_eq!(Vec::from_iter(sent.headers.get_all("tracestate")), ["a=1,b=2"]);
    }
}

#[tokio::test(start_paused = true)]
async fn stacked_layers_make_the_spans_of_the_whole_stack() {
    for setup in Setup::WORKING {
        let tracer = Tracer::install(setup);
        let rig = Rig::new(RETRIES, "a b").await;
        let client = ServiceBuilder::new()
            .layer(FailoverLayer::new(&rig.governance))
            .layer(PropagateLayer::new(&rig.governance))
            .layer(BalanceLayer::new(&rig.governance))
            .service(rig.backend.clone());
        rig.script(|seen| if seen.number == 0 { Act::Status(503) } else { Act::Name });

        ask(&client, "/", &[]).await;
        let spans = tracer.take();
        assert_eq!(spans.tree(), "Internal liveway.call\n  Client GET !503\n  Client GET", "{setup:?}");
        assert_attributes(spans.of_kind(SpanKind::Client)[1], "http.request.resend_count=1");

        ask(&client, "http://elsewhere/", &[]).await;
        assert_eq!(tracer.take().tree(), "Client GET");
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_with_no_instances_gets_one_client_span_too() {
    for setup in Setup::WORKING {
        let tracer = Tracer::install(setup);
        let rig = Rig::new(RETRIES, "").await;
        let twice = ServiceBuilder::new().layer(rig.governance.client_layer()).service(rig.client.clone());
        ask(&twice, "https://root:hunter2@elsewhere/a?b", &[]).await;
        let spans = tracer.take();
        let span = spans.only(SpanKind::Client);
        assert_attributes(span, "url.full=https://elsewhere/a server.address=elsewhere server.port=443");
        assert_eq!(rig.seen()[0].header("traceparent"), traceparent_of(span));

        let by_name =
            ServiceBuilder::new().layer(FailoverLayer::new(&rig.governance)).service(rig.backend.clone());
        ask(&by_name, "/", &[]).await;
        assert_attributes(
            tracer.take().only(SpanKind::Client),
            "server.address=svc server.port=80 instance=",
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_attempt_layer_runs_in_the_attempts_span() {
    let tracer = Tracer::install(Setup::Api);
    let rig = Rig::new("", "a").await;
    let client = ServiceBuilder::new()
        .layer(rig.governance.client_layer())
        .map_request(|request| global::tracer("app").in_span("sign", |_| request))
        .service(rig.backend.clone());

    let job = Otel::new().with_span(global::tracer("app").start("job"));
    Context::new().with_user("alice").scope(ask(&client, "/", &[])).with_context(job).await;
    assert_eq!(
        tracer.take().tree(),
        "Internal job\n  Internal liveway.call\n    Client GET\n      Internal sign"
    );
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_with_no_tracer_sees_the_call_and_its_attempts_and_no_server_span() {
    struct Names(std::sync::mpsc::Sender<&'static str>);

    impl<S: tracing::Subscriber> tracing_subscriber::Layer<S> for Names {
        fn on_new_span(
            &self,
            span: &tracing::span::Attributes<'_>,
            _: &tracing::Id,
            _: tracing_subscriber::layer::Context<'_, S>,
        ) {
            self.0.send(span.metadata().name()).unwrap();
        }
    }

    let _tracer = Tracer::install(Setup::NoTracer);
    let (sender, names) = std::sync::mpsc::channel();
    let _subscriber = tracing::subscriber::set_default(tracing_subscriber::registry().with(Names(sender)));
    let rig = Rig::new("", "a").await;
    ask(&provider(rig.governance.server_layer()), "/", &[TRACEPARENT]).await;
    rig.ask("/", &[]).await;
    assert_eq!(Vec::from_iter(names.try_iter()), ["liveway.probe", "liveway.call", "liveway.attempt"]);
}

#[tokio::test]
async fn the_query_in_an_error_of_reqwests_stays_out_of_the_spans() {
    let tracer = Tracer::install(Setup::Api);
    let (closed, _kept) = closed_port();
    let governance = govern("shop", &[], &closed.to_string()).await;
    let client =
        reqwest_middleware::ClientBuilder::new(reqwest::Client::builder().no_proxy().build().unwrap())
            .with(liveway::ReqwestMiddleware::new(&governance))
            .build();

    let error = client.get("http://svc/cart?user=alice").send().await.unwrap_err();
    assert!(error.to_string().contains("alice"));
    let spans = format!("{:?}", tracer.take());
    assert!(spans.contains("Connection refused") && !spans.contains("alice"), "{spans}");
}
