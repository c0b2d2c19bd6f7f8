//! No routing key from outside passes an edge, even if a tracing layer outside it has read the key.

use std::collections::HashMap;

use axum::Router;
use futures_util::future::BoxFuture;
use http::Request;
use liveway::layer::ContextLayer;
use liveway::{Body, ClientService, Context};
use opentelemetry::baggage::BaggageExt;
use opentelemetry::context::FutureExt;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::{Context as Otel, KeyValue};
use opentelemetry_sdk::propagation::{BaggagePropagator, TraceContextPropagator};
use tower::{ServiceExt, service_fn};
use tower_http::trace::TraceLayer;
use tracing::{Instrument, Span};
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::rig::tracer::{Setup, Tracer};
use crate::rig::*;

const FORGED: &str = "x-live-uid=outsider,x-lane-code=beta,x-live-tier=outsider,theirs=1";

type Client = ClientService<Backend>;
/// What a handler does with its client.
type Handler = fn(Client) -> BoxFuture<'static, ()>;

/// Traces this thread until it is dropped.
pub(super) fn tracer() -> Tracer {
    Tracer::install(Setup::Bridge)
}

fn extracted<B>(request: &Request<B>) -> Otel {
    let baggage = request.headers().get("baggage").map_or("", |value| value.to_str().unwrap());
    BaggagePropagator::new().extract(&HashMap::from([("baggage".to_owned(), baggage.to_owned())]))
}

pub(super) fn span_of<B>(request: &Request<B>) -> Span {
    let span = tracing::info_span!("request");
    span.set_parent(extracted(request)).unwrap();
    span
}

pub(super) fn inject(context: &Otel, mut request: Request<Body>) -> Request<Body> {
    let mut carrier = HashMap::new();
    TraceContextPropagator::new().inject_context(context, &mut carrier);
    BaggagePropagator::new().inject_context(context, &mut carrier);
    for (name, value) in carrier {
        request.headers_mut().insert(http::HeaderName::try_from(name).unwrap(), value.try_into().unwrap());
    }
    request
}

async fn call(client: Client) {
    ask(&client, "/", &[]).await;
}

async fn call_injecting(client: Client, context: Otel) {
    send(&client, inject(&context, request("/", &[]))).await;
}

async fn spawned(task: impl Future<Output = ()> + Send + 'static) {
    tokio::spawn(task).await.unwrap();
}

/// How a layer outside the edge reads the client's baggage.
#[derive(Clone, Copy, Debug)]
enum Reader {
    TowerHttp,
    /// Its span is entered only while the future is polled.
    Instrumenting,
    /// It attaches OpenTelemetry's context, and makes no span.
    Attaching,
    /// A span between a layer of ours that believes the keys, and the edge.
    InsideAContextLayer,
    /// Its span is made while a `Context` of the application's is current.
    InsideAScope,
}

const READERS: [Reader; 5] = [
    Reader::TowerHttp,
    Reader::Instrumenting,
    Reader::Attaching,
    Reader::InsideAContextLayer,
    Reader::InsideAScope,
];

fn app(rig: &Rig, reader: Reader, handler: Handler) -> Router {
    let client = rig.client.clone();
    let edge =
        Router::new().fallback(move || handler(client.clone())).layer(rig.governance.server_layer().edge());
    match reader {
        Reader::TowerHttp => edge.layer(TraceLayer::new_for_http().make_span_with(span_of)),
        Reader::Instrumenting => Router::new().fallback_service(service_fn(move |request: Request<_>| {
            let span = span_of(&request);
            tower::Service::call(&mut edge.clone(), request).instrument(span)
        })),
        Reader::Attaching => Router::new().fallback_service(service_fn(move |request: Request<_>| {
            let context = extracted(&request);
            edge.clone().oneshot(request).with_context(context)
        })),
        Reader::InsideAScope => {
            let traced = edge.layer(TraceLayer::new_for_http().make_span_with(span_of));
            Router::new().fallback_service(service_fn(move |request: Request<_>| {
                Context::new().with_baggage("tenant", "t").scope(traced.clone().oneshot(request))
            }))
        }
        Reader::InsideAContextLayer => edge
            .layer(TraceLayer::new_for_http().make_span_with(|_: &Request<_>| tracing::info_span!("request")))
            .layer(ContextLayer::new(&rig.governance)),
    }
}

async fn front(bridged: bool) -> Rig {
    Rig::of(builder("front", &[LANES], "stable beta+beta").opentelemetry_baggage(bridged)).await
}

/// What the inner service gets when a client sends `baggage`.
async fn sent(rig: &Rig, reader: Reader, handler: Handler, baggage: &str) -> Seen {
    ask(&app(rig, reader, handler), "/", &[("baggage", baggage)]).await;
    rig.seen().pop().unwrap()
}

const ROADS: [(&str, Handler); 9] = [
    ("injects the span's context", |client| Box::pin(call_injecting(client, Span::current().context()))),
    ("injects the current context", |client| Box::pin(call_injecting(client, Otel::current()))),
    ("spawns in the span", |client| Box::pin(spawned(call(client).in_current_span()))),
    ("spawns with the span's context", |client| {
        Box::pin(spawned(call(client).with_context(Span::current().context())))
    }),
    ("spawns and injects", |client| Box::pin(spawned(call_injecting(client, Span::current().context())))),
    ("spawns in the span with a new context", |client| {
        Box::pin(spawned(Context::new().with_baggage("job", "1").scope(call(client)).in_current_span()))
    }),
    ("spawns in the span and adds baggage", |client| {
        let adding = async {
            call(client).with_context(Otel::current_with_baggage([KeyValue::new("job", "1")])).await
        };
        Box::pin(spawned(adding.in_current_span()))
    }),
    ("copies the span's baggage into the current context", |client| {
        let mut carrier = HashMap::new();
        BaggagePropagator::new().inject_context(&Span::current().context(), &mut carrier);
        Box::pin(call(client).with_context(BaggagePropagator::new().extract(&carrier)))
    }),
    ("spawns a child span", |client| {
        Box::pin(spawned(call(client).instrument(tracing::info_span!(parent: Span::current(), "child"))))
    }),
];

#[tokio::test(start_paused = true)]
async fn forged_keys_pass_by_no_road() {
    let _tracer = tracer();
    for reader in READERS {
        for (road, handler) in ROADS {
            for bridged in [true, false] {
                let seen = sent(&front(bridged).await, reader, handler, FORGED).await;
                let headers = format!("{:?}", seen.headers);
                let is_clean =
                    seen.host == "stable" && !headers.contains("outsider") && !headers.contains("beta");
                assert!(is_clean, "{reader:?}, {road}, bridged {bridged}: {seen:?}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn forged_keys_pass_in_no_spelling_that_the_sdk_reads() {
    let _tracer = tracer();
    let spellings = [
        "X-Live-Uid=outsider",
        "x-live-uid=%20outsider%20",
        "x-live-uid=outsider=cut",
        "x-live-uid=first,x-live-uid=outsider",
        "x-live-uid=[outsider|second]",
        "x-live-uid=outsider%2541",
        "x-live-uid=outsider%25%32%35%2541",
        "%78-live-uid=outsider",
        "%2578-live-uid=outsider",
        "theirs=1;%2Cx-live-uid=outsider",
        "OpenSergo-Label=outsider",
    ];
    for baggage in spellings {
        for (road, handler) in ROADS {
            let seen = sent(&front(true).await, Reader::TowerHttp, handler, baggage).await;
            assert!(!format!("{:?}", seen.headers).contains("outsider"), "{baggage}, {road}: {seen:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn other_members_and_the_trace_still_pass() {
    let _tracer = tracer();
    let seen = sent(&front(true).await, Reader::TowerHttp, ROADS[0].1, FORGED).await;
    assert!(
        seen.header("baggage").ends_with("theirs=1") && !seen.header("traceparent").is_empty(),
        "{seen:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn keys_that_the_application_sets_on_purpose_pass() {
    fn in_beta(user: &'static str) -> Otel {
        Otel::current_with_baggage([KeyValue::new("x-live-uid", user), KeyValue::new("x-lane-code", "beta")])
    }
    // Each also sets the very lane that the client has asked for.
    let ways: [Handler; 5] = [
        |client| Box::pin(Context::current().with_user("insider").with_lane("beta").scope(call(client))),
        |client| Box::pin(call(client).with_context(in_beta("insider"))),
        |client| Box::pin(spawned(call(client).with_context(in_beta("insider")))),
        |client| {
            let context = Context::new().with_user("insider").with_lane("beta");
            Box::pin(spawned(context.scope(call(client)).in_current_span()))
        },
        |client| {
            let keys = [("baggage", "x-live-uid=insider"), ("x-lane-code", "beta")];
            Box::pin(async move { drop(ask(&client, "/", &keys).await) })
        },
    ];
    let _tracer = tracer();
    let rig = front(true).await;
    for (index, handler) in ways.into_iter().enumerate() {
        let seen = sent(&rig, Reader::TowerHttp, handler, FORGED).await;
        assert_eq!((seen.host.as_str(), seen.header("x-live-uid")), ("beta", "insider"), "way {index}");
    }

    // Outside any request, even the values that clients have forged are the application's own.
    call(rig.client.clone()).with_context(in_beta("outsider")).await;
    let seen = rig.seen().pop().unwrap();
    assert_eq!((seen.host.as_str(), seen.header("x-live-uid")), ("beta", "outsider"));
}

#[tokio::test(start_paused = true)]
async fn a_clients_odd_value_does_not_silence_other_values_of_its_key() {
    let rig = front(true).await;
    sent(&rig, Reader::Attaching, |client| Box::pin(call(client)), "x-lane-code=%25").await;

    let job = Otel::new().with_baggage([KeyValue::new("x-lane-code", "beta")]);
    assert_eq!(rig.ask("/", &[]).with_context(job).await, "beta");
}

#[tokio::test(start_paused = true)]
async fn behind_a_buffer_a_call_keeps_its_context_whatever_baggage_the_span_has() {
    let _tracer = tracer();
    let handler: Handler = |client| {
        let buffered = tower::buffer::Buffer::new(client, 1);
        Box::pin(
            Context::current()
                .with_user("insider")
                .scope(async move { drop(ask(&buffered, "/", &[]).await) }),
        )
    };
    for reader in READERS {
        let seen = sent(&front(true).await, reader, handler, FORGED).await;
        assert_eq!((seen.host.as_str(), seen.header("x-live-uid")), ("stable", "insider"), "{reader:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn no_random_baggage_gives_the_inner_service_or_its_sdk_a_user() {
    const PIECES: [&str; 16] = [
        "x-live-uid=",
        "x-live-uid=",
        "X-Live-Uid",
        "%78-live-uid=",
        "%2578",
        "-live-uid=",
        "eve",
        "k=v",
        ",",
        ";",
        "=",
        "%2C",
        "%3D",
        "%25",
        "%20",
        "+",
    ];
    let _tracer = tracer();
    let rig = front(true).await;
    let mut random = fastrand::Rng::with_seed(9);
    for _ in 0..300 {
        let baggage: String = (0..random.usize(1..8)).map(|_| random.choice(PIECES).unwrap()).collect();
        for (road, handler) in ROADS {
            let seen = sent(&rig, Reader::TowerHttp, handler, &baggage).await;
            let inner = extracted(&request("/", &[("baggage", seen.header("baggage"))]));
            let has_user =
                !seen.header("x-live-uid").is_empty() || inner.baggage().get("x-live-uid").is_some();
            assert!(!has_user, "{baggage}, {road}: {seen:?}");
        }
    }
}
