//! Reading and writing a span's identity in headers, through the global propagator.
//!
//! That propagator usually handles baggage too. It is given none to read or to write, because baggage has
//! rules of ours: an edge removes a client's routing keys, and an unknown host gets none.

use http::{HeaderMap, HeaderName, HeaderValue};
use liveway_policy::keys::is_carrier;
use opentelemetry::propagation::{Extractor, Injector};
use opentelemetry::trace::{SpanContext, TraceContextExt};
use opentelemetry::{Context as Otel, global};

const TRACESTATE: &str = "tracestate";

/// The span that the headers name as the request's parent.
pub(super) fn extract(headers: &HeaderMap) -> Option<SpanContext> {
    if headers.is_empty() {
        return None;
    }
    let reader = HeaderReader::new(headers);
    let read =
        global::get_text_map_propagator(|propagator| propagator.extract_with_context(&Otel::new(), &reader));

    // The default propagator answers with the current context, whatever it is given.
    let span = read.span();
    let parent = span.span_context();
    (parent.is_valid() && parent.is_remote()).then(|| parent.clone())
}

/// Names `span` as the request's parent, in place of any other.
pub(super) fn inject(span: &SpanContext, headers: &mut HeaderMap) {
    let without_baggage = Otel::new().with_remote_span_context(span.clone());
    global::get_text_map_propagator(|propagator| {
        for name in propagator.fields().filter_map(writable_name) {
            headers.remove(name);
        }
        propagator.inject_context(&without_baggage, &mut HeaderWriter(headers));
    });
}

fn writable_name(name: &str) -> Option<HeaderName> {
    HeaderName::try_from(name).ok().filter(|name| !is_carrier(name))
}

struct HeaderReader<'a> {
    headers: &'a HeaderMap,
    /// `tracestate` in one line, if it came in several. The SDK's propagator would read only the first.
    joined_tracestate: Option<String>,
}

impl<'a> HeaderReader<'a> {
    fn new(headers: &'a HeaderMap) -> Self {
        let lines = || headers.get_all(TRACESTATE).into_iter().filter_map(|line| line.to_str().ok());
        let is_split = lines().nth(1).is_some();
        Self { headers, joined_tracestate: is_split.then(|| Vec::from_iter(lines()).join(",")) }
    }
}

impl Extractor for HeaderReader<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        match (name, &self.joined_tracestate) {
            ("baggage", _) => None,
            (TRACESTATE, Some(joined)) => Some(joined),
            _ => self.headers.get(name)?.to_str().ok(),
        }
    }

    fn keys(&self) -> Vec<&str> {
        self.headers.keys().map(HeaderName::as_str).collect()
    }
}

struct HeaderWriter<'a>(&'a mut HeaderMap);

impl Injector for HeaderWriter<'_> {
    /// The SDK's propagator sets `tracestate` even if it is empty, and that is left out.
    fn set(&mut self, name: &str, value: String) {
        if !value.is_empty()
            && let Some(name) = writable_name(name)
            && let Ok(value) = HeaderValue::try_from(value)
        {
            let _ = self.0.try_insert(name, value);
        }
    }
}
