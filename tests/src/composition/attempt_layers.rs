//! Layers around each attempt of `Governance::client` and of the gateway.

use std::error::Error;
use std::sync::{Arc, Mutex};

use axum::Router;
use http::{Request, Response, StatusCode};
use liveway::gateway::{ForwardLayer, Gateway};
use liveway::layer::{FailoverLayer, RateLimitLayer};
use liveway::{Body, Builder, CallError, CallErrorKind, Endpoint, ReqwestMiddleware, Transport};
use tower::layer::layer_fn;
use tower::limit::ConcurrencyLimitLayer;
use tower::util::MapRequestLayer;
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_http::trace::TraceLayer;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use super::outside_keys::{inject, span_of, tracer};
use crate::rig::*;

const RETRY: &str =
    "clusterPolicy: {type: failover, retryPolicy: {retry: 2, interval: 1, errorCodes: [503]}}";

/// Adds `name` to the request's `x-passed` header.
fn stamping(builder: Builder, name: &'static str) -> Builder {
    builder.attempt_layer(MapRequestLayer::new(move |mut request: Request<Body>| {
        request.headers_mut().append("x-passed", name.try_into().unwrap());
        request
    }))
}

/// Answers every attempt with `answer`, and sends nothing.
fn answering<E: Into<BoxError> + Send + 'static>(
    builder: Builder,
    answer: impl Fn(Request<Body>) -> Result<Response<Body>, E> + Clone + Send + Sync + 'static,
) -> Builder {
    let network = service_fn(move |request| std::future::ready(answer(request)));
    builder.attempt_layer(layer_fn(move |_| network.clone()))
}

#[tokio::test]
async fn each_attempt_passes_the_layers_in_order_with_its_endpoint() {
    let failing = serve(Router::new().fallback(async || StatusCode::SERVICE_UNAVAILABLE)).await;
    let well = serve(echo()).await;
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = seen.clone();
    let builder = builder("caller", &[&service(RETRY)], &format!("{failing}@east-a {well}@west-a"));
    let builder = stamping(stamping(builder, "outer"), "inner").attempt_layer(MapRequestLayer::new(
        move |request: Request<Body>| {
            let endpoint: &Endpoint = request.extensions().get().unwrap();
            assert_eq!(request.uri().authority().unwrap(), endpoint.address());
            log.lock()
                .unwrap()
                .push((endpoint.attempt(), endpoint.location().get("unit").unwrap().to_owned()));
            request
        },
    ));
    let client = builder.build().await.unwrap().client();

    let mut retried = 0;
    for _ in 0..20 {
        let response = client.clone().oneshot(request("/", &[])).await.unwrap();
        let endpoint = response.extensions().get::<Endpoint>().unwrap().clone();
        assert_eq!((endpoint.service(), endpoint.address()), ("svc", well.to_string().as_str()));
        assert!(Reply::of(response).await.text.contains("x-passed: outer\nx-passed: inner\n"));

        let attempts = std::mem::take(&mut *seen.lock().unwrap());
        let is_retried = endpoint.attempt() == 2;
        let expected =
            if is_retried { vec![(1, "east".into()), (2, "west".into())] } else { vec![(1, "west".into())] };
        assert_eq!(attempts, expected);
        retried += usize::from(is_retried);
    }
    assert!(retried > 0);
}

#[tokio::test(start_paused = true)]
async fn a_layer_that_answers_replaces_the_network_for_the_client_the_transport_and_the_gateway() {
    let builder = answering(builder("caller", &[&service("")], "a"), |request| {
        let attempt = request.extensions().get().map(Endpoint::attempt);
        Response::builder().body(format!("{} {attempt:?}", request.uri()).into())
    });
    let governance = builder.build().await.unwrap();

    assert_eq!(ask(&governance.client(), "/x", &[]).await, "http://a:80/x Some(1)");
    assert_eq!(ask(&governance.client(), "http://example.test/", &[]).await, "http://example.test/ None");
    assert_eq!(ask(&governance.transport(), "/x", &[]).await, "http://svc/x None");
    assert_eq!(ask(&Gateway::new(&governance), "/x", &[]).await, "http://a:80/x Some(1)");
}

#[tokio::test(start_paused = true)]
async fn a_layer_around_the_gateway_can_tell_an_attempt_layer_something_and_learn_the_endpoint() {
    let builder = answering(builder("gateway", &[&service("")], "a"), |request| {
        Response::builder().body(Body::from(*request.extensions().get::<&str>().unwrap()))
    });
    let gateway = Gateway::new(&builder.build().await.unwrap());
    let mut request = request("/", &[]);
    request.extensions_mut().insert("a note");

    let response = gateway.oneshot(request).await.unwrap();
    assert_eq!(response.extensions().get().map(Endpoint::address), Some("a:80"));
    assert_eq!(Reply::of(response).await.text, "a note");
}

#[tokio::test(start_paused = true)]
async fn an_own_transport_says_that_a_request_was_never_sent() {
    // An instance that refuses a connection is avoided afterwards. One that did not take a request is not.
    for (kind, is_avoided) in [(CallErrorKind::Connect, true), (CallErrorKind::Unsent, false)] {
        let builder =
            answering(builder("caller", &[&service(RETRY)], "down up"), move |request| {
                match request.uri().host() {
                    Some("down") => Err(CallError::new(kind, "no tunnel")),
                    _ => Ok(response(200, &[], "up")),
                }
            });
        let governance = builder.build().await.unwrap();
        for _ in 0..30 {
            assert_eq!(ask(&governance.client(), "POST /", &[]).await, "up");
        }
        let retries = metric(&governance.metrics(), &["retries"]);
        assert!(if is_avoided { retries == 1.0 } else { retries > 5.0 }, "{kind:?}: {retries}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_layers_own_error_reaches_the_caller_and_is_a_502_at_the_gateway() {
    let builder = answering(builder("caller", &[&service(RETRY)], "a b"), |_| Err("no signing key"));
    let governance = builder.build().await.unwrap();

    let error = governance.client().oneshot(request("/", &[])).await.unwrap_err();
    assert_eq!(error.kind(), CallErrorKind::Middleware);
    assert_eq!(error.source().unwrap().to_string(), "no signing key");
    assert_eq!(ask(&Gateway::new(&governance), "/", &[]).await, "unreachable");
    assert_eq!(metric(&governance.metrics(), &["retries"]), 0.0);
}

#[tokio::test(start_paused = true)]
async fn a_layer_is_readied_before_each_attempt_and_its_limit_is_shared_by_all_clients() {
    let slow = service_fn(async |_: Request<Body>| {
        tokio::time::sleep(ms(100)).await;
        Response::builder().body(Body::empty())
    });
    let builder = builder("caller", &[], "a").attempt_layer(ConcurrencyLimitLayer::new(2));
    let governance = builder.attempt_layer(layer_fn(move |_| slow)).build().await.unwrap();

    let started = tokio::time::Instant::now();
    futures_util::future::join_all((0..6).map(async |_| ask(&governance.client(), "/", &[]).await)).await;
    assert_eq!(started.elapsed(), ms(300));
}

#[tokio::test]
async fn a_layer_that_injects_the_outer_spans_baggage_cannot_undo_the_edge() {
    let _tracer = tracer();
    let instance = serve(echo()).await;
    let injecting = MapRequestLayer::new(|request: Request<Body>| {
        let outer: tracing::Span = request.extensions().get().cloned().unwrap();
        inject(&outer.context(), request)
    });
    let builder = builder("gateway", &[SPACE, &service("")], &instance.to_string());
    let governance = builder.attempt_layer(injecting).build().await.unwrap();
    let keeping_the_span = Gateway::new(&governance).map_request(|mut request: Request<Body>| {
        request.extensions_mut().insert(tracing::Span::current());
        request
    });
    let gateway = TraceLayer::new_for_http().make_span_with(span_of).layer(keeping_the_span);

    let forged = [("baggage", "x-live-uid=alice,x-live-tier=gold,theirs=1")];
    let sent = ask(&gateway, "http://shop.test/?user=alice", &forged).await;
    assert!(sent.contains("traceparent") && sent.contains("theirs=1") && !sent.contains("gold"), "{sent}");
    // The edge has found this very user by itself.
    assert!(sent.contains("x-live-uid=alice"), "{sent}");
}

#[tokio::test]
async fn reqwest_middleware_inside_ours_finds_the_endpoint_and_so_does_the_caller() {
    fn naming_the_endpoint<'a>(
        mut request: reqwest::Request,
        extensions: &'a mut http::Extensions,
        next: reqwest_middleware::Next<'a>,
    ) -> futures_util::future::BoxFuture<'a, reqwest_middleware::Result<reqwest::Response>> {
        let address = extensions.get::<Endpoint>().unwrap().address();
        request.headers_mut().insert("x-endpoint", address.try_into().unwrap());
        next.run(request, extensions)
    }
    let instance = serve(echo()).await.to_string();
    let governance = govern("caller", &[], &instance).await;
    let client =
        reqwest_middleware::ClientBuilder::new(reqwest::Client::builder().no_proxy().build().unwrap())
            .with(ReqwestMiddleware::new(&governance))
            .with(naming_the_endpoint)
            .build();

    let response = client.get("http://svc/").send().await.unwrap();
    assert_eq!(response.extensions().get().map(Endpoint::address), Some(instance.as_str()));
    assert!(response.text().await.unwrap().contains(&format!("x-endpoint: {instance}")));
}

#[tokio::test]
async fn services_give_their_inner_service_back() {
    let governance = &govern("svc", &[], "").await;
    let mut client = FailoverLayer::new(governance).layer(1);
    let mut server = RateLimitLayer::new(governance).layer(2);
    let mut forward = ForwardLayer::new(governance).layer(3);
    for inner in [client.get_mut(), server.get_mut(), forward.get_mut()] {
        *inner *= 10;
    }
    assert_eq!([client.get_ref(), server.get_ref(), forward.get_ref()], [&10, &20, &30]);
    assert_eq!([client.into_inner(), server.into_inner(), forward.into_inner()], [10, 20, 30]);
    let _: Transport = governance.client_layer().layer(governance.transport()).into_inner();
}
