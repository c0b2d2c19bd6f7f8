//! Routing keys as OpenTelemetry baggage, against the SDK's own propagators.

use std::collections::HashMap;

use opentelemetry::baggage::BaggageExt;
use opentelemetry::context::FutureExt;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{TraceContextExt, TracerProvider};
use opentelemetry::{Context as Otel, KeyValue};
use opentelemetry_sdk::propagation::{BaggagePropagator, TraceContextPropagator};
use opentelemetry_sdk::trace::{InMemorySpanExporter, SdkTracerProvider};
use tower::ServiceExt;
use tracing::Instrument;
use tracing_subscriber::layer::SubscriberExt;

use super::propagation::hop;
use crate::rig::*;

fn member(context: &Otel, key: &str) -> String {
    context.baggage().get(key).map(ToString::to_string).unwrap_or_default()
}

fn extract(propagator: &dyn TextMapPropagator, seen: &Seen) -> Otel {
    propagator.extract(&HashMap::from(
        ["baggage", "traceparent"].map(|name| (name.to_owned(), seen.header(name).to_owned())),
    ))
}

#[tokio::test]
async fn what_the_sdk_writes_we_read_and_what_we_write_it_reads() {
    let (mut carrier, odd) = (HashMap::new(), "a b,c;d=%张");
    BaggagePropagator::new().inject_context(
        &Otel::new()
            .with_baggage([KeyValue::new("x-live-uid", "张 三"), KeyValue::new("odd", odd.replace('%', ""))]),
        &mut carrier,
    );
    let seen = hop(
        builder("front", &[], "a"),
        false,
        "/",
        &[("baggage", &carrier["baggage"]), ("x-lane-code", odd.trim_end_matches('张'))],
    )
    .await;
    let read = extract(&BaggagePropagator::new(), &seen);
    assert_eq!(
        ["x-live-uid", "odd", "OpenSergo-Label"].map(|key| member(&read, key)),
        ["张 三", "a b,c;d=张", "a b,c;d=%"]
    );
}

#[tokio::test]
async fn a_handler_sees_the_keys_as_baggage_and_what_it_sets_there_goes_out() {
    let rig = Rig::of(builder("front", &[LANES], "s b+beta")).await;
    let client = rig.client.clone();
    let handler = async move || {
        let shown =
            ["x-live-uid", "x-lane-code", "theirs"].map(|key| member(&Otel::current(), key)).join(" ");
        let changed =
            Otel::current_with_baggage([KeyValue::new("mine", "1 2"), KeyValue::new("x-lane-code", "beta")]);
        let in_task = tokio::spawn(client.clone().oneshot(request("/", &[])).with_current_context());
        format!(
            "{shown} {} {}",
            Reply::of(in_task.await.unwrap().unwrap()).await.text,
            ask(&client, "/", &[]).with_context(changed).await
        )
    };
    let app = axum::Router::new().fallback(handler).layer(rig.governance.server_layer());
    assert_eq!(
        ask(&app, "/", &[("x-live-uid", "ann"), ("baggage", "theirs=x%20y")]).await,
        "ann stable x y s b"
    );
    let seen = rig.seen();
    assert!(
        seen.iter().all(|seen| seen.header("x-live-uid") == "ann")
            && seen[1].header("baggage").ends_with(",mine=1%202,theirs=x%20y"),
        "{seen:?}"
    );
    assert!(Otel::current().baggage().is_empty());
}

#[tokio::test]
async fn baggage_routes_a_call_with_no_server_layer_around_it_unless_the_bridge_is_off() {
    for (bridged, expected) in [(true, "b"), (false, "s")] {
        let rig = Rig::of(builder("job", &[], "s b+beta").opentelemetry_baggage(bridged)).await;
        assert_eq!(
            rig.ask("/", &[])
                .with_context(Otel::new().with_baggage([KeyValue::new("OpenSergo-Label", "beta")]))
                .await,
            expected
        );
    }
}

#[tokio::test]
async fn keys_that_a_propagator_read_outside_the_edge_do_not_get_in() {
    let forged = || {
        Otel::new().with_baggage([
            KeyValue::new("x-lane-code", "beta"),
            KeyValue::new("x-live-tier", "gold"),
            KeyValue::new("theirs", "1"),
        ])
    };
    let rig = Rig::of(builder("front", &[LANES], "s b+beta")).await;
    let client = rig.client.clone();
    // The second call stands for a tracing layer inside ours that activates the context it extracted.
    let handler = async move || {
        format!(
            "{} {} {}",
            member(&Otel::current(), "x-live-tier"),
            ask(&client, "/", &[]).await,
            ask(&client, "/", &[]).with_context(forged()).await
        )
    };
    let app = axum::Router::new().fallback(handler).layer(rig.governance.server_layer().edge());
    assert_eq!(ask(&app, "/", &[]).with_context(forged()).await, " s s");
    assert!(rig.seen().iter().all(|seen| seen.header("baggage").ends_with("theirs=1") && seen.header("x-live-tier").is_empty()));
}

#[tokio::test(start_paused = true)]
async fn with_tracing_opentelemetry_the_trace_and_the_baggage_both_hold() {
    let exporter = InMemorySpanExporter::default();
    let provider = SdkTracerProvider::builder().with_simple_exporter(exporter.clone()).build();
    // With only one dispatcher, tracing would let another test's thread decide that our spans are off.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    let _default = tracing::subscriber::set_default(
        tracing_subscriber::registry()
            .with(tracing_opentelemetry::layer().with_tracer(provider.tracer("test"))),
    );
    let policy = service("livePolicy: {unitPolicy: UNIT}, clusterPolicy: {type: failover}");
    let rig = Rig::of(builder("front", &[SPACE, &policy], "a@west-a b@west-a")).await;
    rig.script(|seen| if seen.number == 0 { Act::Refuse } else { Act::Name });
    let client = rig.client.clone();
    let work = move || async move {
        let mut carrier = HashMap::new();
        TraceContextPropagator::new().inject(&mut carrier);
        ask(&client, "/", &[("traceparent", &carrier["traceparent"])]).await;
        member(&Otel::current(), "x-live-uid")
    };
    let app = axum::Router::new()
        .fallback(move || work().instrument(tracing::info_span!("handler")))
        .layer(rig.governance.server_layer());
    assert_eq!(
        ask(&app, "/", &[("x-live-uid", "bob")]).instrument(tracing::info_span!("request")).await,
        "bob"
    );

    let (spans, sent) = (exporter.get_finished_spans().unwrap(), rig.seen().pop().unwrap());
    let named = |name: &str| {
        spans
            .iter()
            .rfind(|span| span.name == name)
            .unwrap_or_else(|| panic!("{name} is not among {spans:#?}"))
    };
    for (child, parent) in [("GET", "liveway.call"), ("liveway.call", "handler"), ("handler", "request")] {
        assert_eq!(named(child).parent_span_id, named(parent).span_context.span_id(), "{child}");
    }
    assert_eq!(
        extract(&TraceContextPropagator::new(), &sent).span().span_context().trace_id(),
        named("request").span_context.trace_id()
    );
    let field = |span: &str, key: &str| {
        named(span)
            .attributes
            .iter()
            .find(|field| field.key.as_str() == key)
            .map(|field| field.value.to_string())
    };
    let fields =
        [("liveway.call", "service"), ("liveway.call", "attempts"), ("GET", "unit"), ("GET", "instance")];
    assert_eq!(
        fields.map(|(span, key)| field(span, key).unwrap()),
        ["svc", "2", "west", &format!("{}:80", sent.host)]
    );
    assert!(!format!("{spans:?}").contains("bob"));
}
