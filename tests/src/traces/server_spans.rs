//! The server span: when the server stack makes one, and what it says.

use std::collections::HashMap;

use axum::routing::get;
use futures_util::stream;
use http::{Request, StatusCode};
use liveway::layer::{ContextLayer, RateLimitLayer, TagLayer};
use liveway::{Body, Context};
use opentelemetry::context::FutureExt;
use opentelemetry::trace::{SpanKind, TraceContextExt, Tracer as _};
use opentelemetry::{Context as Otel, global};
use tower::{Layer, Service, ServiceExt};
use tower_http::trace::TraceLayer;
use tracing::Instrument;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::rig::tracer::*;
use crate::rig::*;

const ONE_REQUEST: &str = "rateLimitPolicies: [{slidingWindows: [{threshold: 1}]}]";
const WITH_A_CALL: &str = "Server GET\n  Internal liveway.call\n    Client GET";

/// A handler that calls `svc`, with no layer around it.
fn calling(rig: &Rig) -> axum::Router {
    let client = rig.client.clone();
    axum::Router::new().fallback(async move || ask(&client, "/", &[]).await)
}

/// What the global propagator reads from a request, baggage included.
fn extracted<B>(request: &Request<B>) -> Otel {
    let headers =
        request.headers().iter().map(|(name, value)| (name.to_string(), value.to_str().unwrap().to_owned()));
    let headers: HashMap<_, _> = headers.collect();
    global::get_text_map_propagator(|propagator| propagator.extract_with_context(&Otel::new(), &headers))
}

fn server_span<B>(request: &Request<B>) -> tracing::Span {
    let span = tracing::info_span!("own", otel.kind = "server");
    span.set_parent(extracted(request)).unwrap();
    span
}

#[tokio::test(start_paused = true)]
async fn the_server_stack_continues_the_callers_trace() {
    for setup in Setup::WORKING {
        let tracer = Tracer::install(setup);
        let governance = builder("svc", &[SPACE, LANES], "").location(at("east-a")).build().await.unwrap();
        let app =
            axum::Router::new().route("/items/{id}", get(async || "ok")).layer(governance.server_layer());
        let headers = [TRACEPARENT, ("x-live-uid", "alice"), ("x-lane-code", "beta"), ("cookie", "hunter2")];
        let mut request = request("http://shop.test:8080/items/7?user=alice", &headers);
        request.extensions_mut().insert(std::net::SocketAddr::from(([192, 0, 2, 1], 9)));
        send(&app, request).await;

        let spans = tracer.take();
        assert_eq!(spans.tree(), "Server GET /items/{id}", "{setup:?}");
        let span = spans.only(SpanKind::Server);
        assert_eq!(span.span_context.trace_id().to_string(), CALLERS_TRACE);
        assert_eq!(span.parent_span_id.to_string(), CALLERS_SPAN);
        assert_attributes(
            span,
            "http.request.method=GET http.route=/items/{id} url.path=/items/7 url.scheme=http",
        );
        assert_attributes(span, "server.address=shop.test server.port=8080 client.address=192.0.2.1");
        assert_attributes(span, "network.protocol.version=1.1 http.response.status_code=200 cancelled=");
        assert_attributes(span, "unit=east cell=east-a lane=beta");
        let everything = format!("{spans:?}");
        assert!(!everything.contains("alice") && !everything.contains("hunter2"), "{everything}");
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_servers_own_failures_are_errors() {
    let tracer = Tracer::install(Setup::Api);
    let governance = govern("svc", &[], "").await;
    type Answer = fn() -> http::Response<Body>;
    let cases: [(&str, Answer, &str); 7] = [
        ("/", || response(404, &[], "no"), "Server GET"),
        ("/", || response(500, &[], "no"), "Server GET !500"),
        ("/", || response(200, &[], streamed([data("a"), Err("cut".into())])), "Server GET !no_answer"),
        (PLACE, || grpc_response("0"), "Server shop.Orders/Place"),
        (PLACE, || grpc_response("5"), "Server shop.Orders/Place"),
        (PLACE, || grpc_response("13"), "Server shop.Orders/Place !INTERNAL"),
        (PLACE, || trailers_only("12", &[]), "Server shop.Orders/Place !UNIMPLEMENTED"),
    ];
    for (line, answer, tree) in cases {
        let app = governance.server_layer().layer(tower::service_fn(async |_| Ok::<_, ()>(answer())));
        let _ = http_body_util::BodyExt::collect(app.oneshot(request(line, &[])).await.unwrap()).await;
        assert_eq!(tracer.take().tree(), tree);
    }

    let failing = tower::service_fn(async |_| Err::<http::Response<Body>, _>(()));
    governance.server_layer().layer(failing).oneshot(request("/", &[])).await.unwrap_err();
    assert_eq!(tracer.take().tree(), "Server GET !_OTHER");

    let panicking = async || -> StatusCode { panic!("on purpose") };
    let app = axum::Router::new().fallback(panicking).layer(governance.server_layer());
    tokio::spawn(app.oneshot(request("/", &[]))).await.unwrap_err();
    assert_eq!(tracer.take().tree(), "Server GET !panic");
}

#[tokio::test(start_paused = true)]
async fn a_refusal_is_on_the_server_span_whichever_layer_makes_it() {
    for setup in Setup::WORKING {
        let tracer = Tracer::install(setup);
        let (governance, whole) = guarded(ONE_REQUEST).await;
        let stacked = provider(RateLimitLayer::new(&governance))
            .layer(TagLayer::new(&governance))
            .layer(ContextLayer::new(&governance));
        let twice = whole.clone().layer(governance.server_layer());
        ask(&whole, "/", &[]).await;
        tracer.take();

        for app in [whole, stacked, twice] {
            assert_eq!(ask(&app, "/", &[TRACEPARENT]).await, "rate_limited");
            let spans = tracer.take();
            assert_eq!(spans.tree(), "Server GET");
            assert_attributes(
                spans.only(SpanKind::Server),
                "refusal=rate_limited http.response.status_code=429",
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_applications_server_span_is_the_only_one() {
    let with_own = WITH_A_CALL.replacen("GET", "own", 1);
    for headers in [&[TRACEPARENT][..], &[]] {
        let tracer = Tracer::install(Setup::Both);
        let rig = Rig::of(builder("shop", &[SPACE], "a").location(at("east-a"))).await;
        let app = calling(&rig).layer(rig.governance.server_layer());

        // tower-http enters the span for the call and for each poll.
        ask(&app.clone().layer(TraceLayer::new_for_http().make_span_with(server_span)), "/", headers).await;
        let spans = tracer.take();
        assert_eq!(spans.tree(), with_own);
        assert_attributes(spans.only(SpanKind::Server), "unit=east cell=east-a");

        // tonic's `trace_fn` enters it only for each poll.
        let mut service = rig.governance.server_layer().layer(calling(&rig));
        let request = || request("/", headers);
        Reply::of(service.call(request()).instrument(server_span(&request())).await.unwrap()).await;
        assert_eq!(tracer.take().tree(), with_own);

        let api = global::tracer("app");
        let span = api
            .span_builder("own")
            .with_kind(SpanKind::Server)
            .start_with_context(&api, &extracted(&request()));
        Reply::of(service.call(request()).with_context(Otel::new().with_span(span)).await.unwrap()).await;
        assert_eq!(tracer.take().tree(), with_own);

        // An edge may start a trace of its own.
        ask(&app, "/", headers).instrument(tracing::info_span!("own", otel.kind = "server")).await;
        assert_eq!(tracer.take().tree(), with_own);
    }
}

#[tokio::test(start_paused = true)]
async fn an_applications_server_span_gets_the_refusal() {
    let tracer = Tracer::install(Setup::Bridge);
    let (_, app) = guarded(ONE_REQUEST).await;
    ask(&app, "/", &[]).await;
    tracer.take();
    ask(&app.layer(TraceLayer::new_for_http().make_span_with(server_span)), "/", &[TRACEPARENT]).await;
    assert_attributes(tracer.take().only(SpanKind::Server), "refusal=rate_limited");
}

#[tokio::test(start_paused = true)]
async fn a_server_span_further_in_is_the_only_one_if_ours_are_off() {
    let tracer = Tracer::install(Setup::Bridge);
    let rig = Rig::of(builder("shop", &[], "a").server_spans(false)).await;
    let own_layer = TraceLayer::new_for_http().make_span_with(server_span);
    ask(&calling(&rig).layer(own_layer).layer(rig.governance.server_layer()), "/", &[TRACEPARENT]).await;
    assert_eq!(tracer.take().tree(), WITH_A_CALL.replacen("GET", "own", 1));
}

#[tokio::test(start_paused = true)]
async fn if_our_server_spans_are_off_a_spawned_call_still_stays_in_the_callers_trace() {
    let _tracer = Tracer::install(Setup::Api);
    let rig = Rig::of(builder("shop", &[], "a").server_spans(false)).await;
    let client = rig.client.clone();
    let handler = async move |context: Context| {
        tokio::spawn(context.scope(async move { ask(&client, "/", &[]).await })).await.unwrap()
    };
    ask(&axum::Router::new().fallback(handler).layer(rig.governance.server_layer()), "/", &[TRACEPARENT])
        .await;
    assert!(rig.seen()[0].header("traceparent").contains(CALLERS_TRACE));
}

#[tokio::test(start_paused = true)]
async fn a_span_that_is_no_server_span_does_not_break_the_callers_trace() {
    let tracer = Tracer::install(Setup::Both);
    let rig = Rig::new("", "a").await;
    let app = calling(&rig).layer(rig.governance.server_layer());

    ask(&app, "/", &[TRACEPARENT]).instrument(tracing::info_span!("around")).await;
    let around = Otel::new().with_span(global::tracer("app").start("around"));
    ask(&app, "/", &[TRACEPARENT]).with_context(around).await;

    let spans = tracer.take();
    assert_eq!(spans.tree(), format!("Internal around\n{WITH_A_CALL}\nInternal around\n{WITH_A_CALL}"));
    assert!(
        spans.of_kind(SpanKind::Server).iter().all(|span| span.parent_span_id.to_string() == CALLERS_SPAN)
    );
}

#[tokio::test(start_paused = true)]
async fn a_service_that_is_called_with_no_network_between_has_its_server_span() {
    for setup in Setup::WORKING {
        let tracer = Tracer::install(setup);
        let (_, callee) = guarded("").await;
        let client = govern("shop", &[], "a").await.client_layer().layer(callee);
        ask(&client, "/", &[]).await;
        assert_eq!(tracer.take().tree(), "Internal liveway.call\n  Client GET\n    Server GET", "{setup:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn layers_further_in_the_body_and_spawned_tasks_are_all_in_the_server_span() {
    let tracer = Tracer::install(Setup::Bridge);
    let rig = Rig::new("", "a").await;
    let client = rig.client.clone();
    let handler = async move |context: Context| {
        let in_task = client.clone();
        tokio::spawn(context.scope(async move { ask(&in_task, "PUT /", &[]).await })).await.unwrap();
        axum::body::Body::from_stream(stream::once(async move {
            Ok::<_, std::io::Error>(ask(&client, "/", &[]).await)
        }))
    };
    let inner_span =
        tower::util::MapRequestLayer::new(|request| tracing::info_span!("inner").in_scope(|| request));
    let app = rig.governance.server_layer().layer(inner_span.layer(axum::Router::new().fallback(handler)));

    ask(&app, "/", &[]).await;
    let calls = "  Internal liveway.call\n    Client PUT\n  Internal liveway.call\n    Client GET";
    assert_eq!(tracer.take().tree(), format!("Server GET\n  Internal inner\n{calls}"));
}

#[tokio::test(start_paused = true)]
async fn a_clients_routing_keys_get_out_neither_in_our_span_nor_in_one_around_it() {
    let forged = [TRACEPARENT, ("baggage", "x-lane-code=beta,theirs=1")];
    let _tracer = Tracer::install(Setup::Bridge);
    let rig = Rig::of(builder("front", &[LANES], "s b+beta")).await;
    // This span has the client's baggage, in a trace of its own.
    let around = tracing::info_span!("around");
    around.set_parent(extracted(&request("/", &forged[1..]))).unwrap();

    let client = rig.client.clone();
    let outer_span = around.clone();
    let handler = async move || {
        let call_in = |span| {
            let client = client.clone();
            tokio::spawn(async move { ask(&client, "/", &[]).await }.instrument(span))
        };
        call_in(tracing::Span::current()).await.unwrap() + &call_in(outer_span).await.unwrap()
    };
    let app = axum::Router::new().fallback(handler).layer(rig.governance.server_layer().edge());
    assert_eq!(ask(&app, "/", &forged).instrument(around).await, "ss");
}

#[tokio::test]
async fn a_response_that_hyper_sends_whole_is_not_taken_for_a_cancelled_one() {
    let tracer = Tracer::install(Setup::Api);
    let governance = govern("svc", &[], "").await;
    let endless = async |head: http::request::Parts| {
        let length = if head.uri.path() == "/sized" { &[("content-length", "2")][..] } else { &[] };
        let (sender, body) = piped();
        sender.send(data("ok")).unwrap();
        std::mem::forget(sender);
        response(200, length, body)
    };
    let address = serve(axum::Router::new().fallback(endless).layer(governance.server_layer())).await;

    for (line, cancelled) in [("GET /sized", ""), ("HEAD /", ""), ("GET /", "true")] {
        let line = line.replace(' ', &format!(" http://{address}"));
        drop(plain().request(request(&line, &[])).await.unwrap());
        assert_eq!(
            attribute(tracer.wait_for(1).await.only(SpanKind::Server), "cancelled"),
            cancelled,
            "{line}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_trace_that_is_not_sampled_goes_on_and_records_nothing() {
    for setup in Setup::WORKING {
        let tracer = Tracer::install(setup);
        let rig = Rig::new("", "a").await;
        let app = calling(&rig).layer(rig.governance.server_layer());
        ask(&app, "/", &[("traceparent", &TRACEPARENT.1.replace("-01", "-00"))]).await;

        let sent = rig.seen().remove(0);
        assert!(
            sent.header("traceparent").contains(CALLERS_TRACE) && sent.header("traceparent").ends_with("-00")
        );
        assert_eq!(tracer.take().tree(), "");
    }
}
