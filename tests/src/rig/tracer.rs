//! A tracer for one test, and what it has recorded.
//!
//! OpenTelemetry's tracer provider and propagator are global, and all tests share a process. So the global ones
//! hand their work to those of the calling thread, on which a `#[tokio::test]` runs all its tasks.

use std::cell::{Cell, RefCell};
use std::sync::Once;

use opentelemetry::global::{self, BoxedTracer};
use opentelemetry::propagation::text_map_propagator::FieldIter;
use opentelemetry::propagation::{Extractor, Injector, TextMapCompositePropagator, TextMapPropagator};
use opentelemetry::trace::noop::NoopTracer;
use opentelemetry::trace::{SpanId, SpanKind, Status, TracerProvider};
use opentelemetry::{Context as Otel, InstrumentationScope};
use opentelemetry_sdk::propagation::{BaggagePropagator, TraceContextPropagator};
use opentelemetry_sdk::trace::{InMemorySpanExporter, SdkTracerProvider, SpanData};
use tracing::subscriber::DefaultGuard;
use tracing_subscriber::Layer;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::SubscriberExt;

/// The trace and the span of a caller, and the `traceparent` that names them.
pub(crate) const CALLERS_TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
pub(crate) const CALLERS_SPAN: &str = "b7ad6b7169203331";
pub(crate) const TRACEPARENT: (&str, &str) =
    ("traceparent", "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01");

thread_local! {
    static PROVIDER: RefCell<Option<SdkTracerProvider>> = const { RefCell::new(None) };
    static PROPAGATES: Cell<bool> = const { Cell::new(false) };
}

/// How an application has set up its tracer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Setup {
    /// The global tracer, and no `tracing` subscriber.
    Api,
    /// `tracing-opentelemetry`, and no global tracer.
    Bridge,
    Both,
    /// Both, with a filter that keeps Liveway's `tracing` spans from the bridge.
    BothFiltered,
    /// The bridge with that filter, and no global tracer.
    BridgeFiltered,
    /// A propagator and a `tracing` subscriber, and no tracer.
    NoTracer,
}

impl Setup {
    /// Those in which Liveway makes spans.
    pub(crate) const WORKING: [Self; 4] = [Self::Api, Self::Bridge, Self::Both, Self::BothFiltered];
}

/// The calling thread's tracer, with the W3C propagators of trace context and baggage, until it is dropped.
pub(crate) struct Tracer {
    exporter: InMemorySpanExporter,
    _subscriber: Option<DefaultGuard>,
    /// With only one dispatcher, tracing would let another test's thread decide that our spans are off.
    _second_dispatcher: tracing::Dispatch,
}

impl Tracer {
    pub(crate) fn install(setup: Setup) -> Self {
        propagate_on_this_thread();
        let exporter = InMemorySpanExporter::default();
        let provider = SdkTracerProvider::builder().with_simple_exporter(exporter.clone()).build();
        if matches!(setup, Setup::Api | Setup::Both | Setup::BothFiltered) {
            PROVIDER.set(Some(provider.clone()));
        }

        let is_filtered = matches!(setup, Setup::BothFiltered | Setup::BridgeFiltered);
        let filter = filter_fn(move |span| {
            let is_ours = span.target().starts_with("liveway::");
            *span.level() <= tracing::Level::INFO && !(is_filtered && is_ours)
        });
        let bridge = tracing_opentelemetry::layer().with_tracer(provider.tracer("test")).with_filter(filter);
        let second_dispatcher = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
        let subscriber = match setup {
            Setup::Api => None,
            Setup::NoTracer => Some(tracing::subscriber::set_default(tracing_subscriber::registry())),
            _ => Some(tracing::subscriber::set_default(tracing_subscriber::registry().with(bridge))),
        };
        Self { exporter, _subscriber: subscriber, _second_dispatcher: second_dispatcher }
    }

    /// The spans that have ended since this was last asked.
    pub(crate) fn take(&self) -> Spans {
        let spans = self.exporter.get_finished_spans().unwrap();
        self.exporter.reset();
        Spans(spans)
    }

    /// Waits until this many spans have ended, and takes them.
    pub(crate) async fn wait_for(&self, count: usize) -> Spans {
        let has_enough = async || self.exporter.get_finished_spans().unwrap().len() >= count;
        super::eventually(&format!("{count} spans have ended"), has_enough).await;
        self.take()
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        PROVIDER.set(None);
        PROPAGATES.set(false);
    }
}

/// Makes the global propagator work on the calling thread.
fn propagate_on_this_thread() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        let both: Vec<Box<dyn TextMapPropagator + Send + Sync>> =
            vec![Box::new(TraceContextPropagator::new()), Box::new(BaggagePropagator::new())];
        global::set_text_map_propagator(ThreadsPropagator(TextMapCompositePropagator::new(both)));
        global::set_tracer_provider(ThreadsProvider);
    });
    PROPAGATES.set(true);
}

struct ThreadsProvider;

impl TracerProvider for ThreadsProvider {
    type Tracer = BoxedTracer;

    fn tracer_with_scope(&self, scope: InstrumentationScope) -> BoxedTracer {
        match PROVIDER.with_borrow(Clone::clone) {
            Some(provider) => BoxedTracer::new(Box::new(provider.tracer_with_scope(scope))),
            None => BoxedTracer::new(Box::new(NoopTracer::new())),
        }
    }
}

#[derive(Debug)]
struct ThreadsPropagator(TextMapCompositePropagator);

impl TextMapPropagator for ThreadsPropagator {
    fn inject_context(&self, context: &Otel, injector: &mut dyn Injector) {
        if PROPAGATES.get() {
            self.0.inject_context(context, injector);
        }
    }

    fn extract_with_context(&self, context: &Otel, extractor: &dyn Extractor) -> Otel {
        if PROPAGATES.get() { self.0.extract_with_context(context, extractor) } else { context.clone() }
    }

    fn fields(&self) -> FieldIter<'_> {
        if PROPAGATES.get() { self.0.fields() } else { FieldIter::new(&[]) }
    }
}

/// Spans that have ended.
#[derive(Debug)]
pub(crate) struct Spans(pub(crate) Vec<SpanData>);

impl Spans {
    /// A line for each span, indented below its parent: its kind, its name and, if it is an error, its `error.type`.
    pub(crate) fn tree(&self) -> String {
        let is_root = |span: &&SpanData| self.0.iter().all(|other| id(other) != span.parent_span_id);
        let mut lines = Vec::new();
        self.add_lines(self.0.iter().filter(is_root).collect(), 0, &mut lines);
        lines.join("\n")
    }

    fn add_lines(&self, mut siblings: Vec<&SpanData>, depth: usize, lines: &mut Vec<String>) {
        siblings.sort_by_key(|span| span.start_time);
        for span in siblings {
            let mut line = format!("{}{:?} {}", "  ".repeat(depth), span.span_kind, span.name);
            if matches!(span.status, Status::Error { .. }) {
                line += &format!(" !{}", attribute(span, "error.type"));
            }
            lines.push(line);

            let is_child = |child: &&SpanData| {
                child.parent_span_id == id(span)
                    && child.span_context.trace_id() == span.span_context.trace_id()
            };
            self.add_lines(self.0.iter().filter(is_child).collect(), depth + 1, lines);
        }
    }

    /// In the order in which they started.
    pub(crate) fn of_kind(&self, kind: SpanKind) -> Vec<&SpanData> {
        let mut spans = Vec::from_iter(self.0.iter().filter(|span| span.span_kind == kind));
        spans.sort_by_key(|span| span.start_time);
        spans
    }

    #[track_caller]
    pub(crate) fn only(&self, kind: SpanKind) -> &SpanData {
        let [span] = self.of_kind(kind.clone())[..] else {
            panic!("not one {kind:?} span in:\n{}", self.tree())
        };
        span
    }
}

pub(crate) fn id(span: &SpanData) -> SpanId {
    span.span_context.span_id()
}

/// The `traceparent` that names a span.
pub(crate) fn traceparent_of(span: &SpanData) -> String {
    format!("00-{}-{}-01", span.span_context.trace_id(), id(span))
}

/// An attribute's value as text, which is empty if the span lacks it. It must not be there twice.
#[track_caller]
pub(crate) fn attribute(span: &SpanData, key: &str) -> String {
    let values = Vec::from_iter(span.attributes.iter().filter(|attribute| attribute.key.as_str() == key));
    assert!(values.len() <= 1, "{key} is there twice in {span:#?}");
    values.first().map(|attribute| attribute.value.to_string()).unwrap_or_default()
}

/// Asserts attributes that are written as `key=value`, with spaces between. An empty value means that it is absent.
#[track_caller]
pub(crate) fn assert_attributes(span: &SpanData, expected: &str) {
    for (key, value) in expected.split_whitespace().map(|pair| pair.split_once('=').unwrap()) {
        assert_eq!(attribute(span, key), value, "{key} in {span:#?}");
    }
}
