//! Recording the shop's spans, and drawing one trace as a tree.

use opentelemetry::global;
use opentelemetry::trace::{SpanId, SpanKind, TraceId};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{InMemorySpanExporter, Sampler, SdkTracerProvider, SpanData};

/// Where the columns after a span's name begin.
const NAME_WIDTH: usize = 36;

/// The spans of every service in this process.
pub(crate) struct Traces(InMemorySpanExporter);

impl Traces {
    /// This is all that an application does to be traced. A real one exports its spans to a collector.
    ///
    /// Only a request that comes with a sampled `traceparent` is recorded.
    pub(crate) fn install() -> Self {
        let exporter = InMemorySpanExporter::default();
        let provider = SdkTracerProvider::builder()
            .with_sampler(Sampler::ParentBased(Box::new(Sampler::AlwaysOff)))
            .with_simple_exporter(exporter.clone())
            .build();
        global::set_text_map_propagator(TraceContextPropagator::new());
        global::set_tracer_provider(provider);
        Self(exporter)
    }

    /// A line for each span of a trace that lies below `parent` and has ended, in the order of their starts.
    pub(crate) fn tree(&self, trace: TraceId, parent: SpanId) -> Vec<String> {
        let mut spans = self.0.get_finished_spans().unwrap_or_default();
        spans.retain(|span| span.span_context.trace_id() == trace);
        spans.sort_by_key(|span| span.start_time);

        let mut lines = Vec::new();
        draw_children(&spans, parent, "", &mut lines);
        lines
    }
}

fn draw_children(spans: &[SpanData], parent: SpanId, indent: &str, lines: &mut Vec<String>) {
    let mut children = spans.iter().filter(|span| span.parent_span_id == parent).peekable();
    while let Some(span) = children.next() {
        let (branch, below) = if children.peek().is_some() { ("├ ", "│ ") } else { ("└ ", "  ") };
        lines.push(describe(span, &format!("{indent}{branch}")));
        draw_children(spans, span.span_context.span_id(), &format!("{indent}{below}"), lines);
    }
}

fn describe(span: &SpanData, branches: &str) -> String {
    let kind = match span.span_kind {
        SpanKind::Server => "server",
        SpanKind::Client => "client",
        _ => "",
    };
    let millis = span.end_time.duration_since(span.start_time).unwrap_or_default().as_secs_f64() * 1_000.0;
    let shown =
        ["service", "cell", "http.request.resend_count", "error.type"].into_iter().filter_map(|key| {
            let attribute = span.attributes.iter().find(|attribute| attribute.key.as_str() == key)?;
            Some(format!(" {key}={}", attribute.value))
        });

    let name = format!("{branches}{}", span.name);
    format!("{name:NAME_WIDTH$} {kind:6} {millis:5.1} ms {}", String::from_iter(shown))
}
