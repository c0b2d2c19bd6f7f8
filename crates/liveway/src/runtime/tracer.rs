//! Finding out whether the process has a tracer, so that one that has none pays nothing for spans.
//!
//! OpenTelemetry does not say whether a tracer is installed, and asking it for a span takes a lock and
//! allocates. So we start a span that no tracer records, and see whether one has handled it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use opentelemetry::trace::{
    Span, SpanContext, SpanId, TraceContextExt, TraceFlags, TraceId, TraceState, Tracer,
};
use opentelemetry::{Context as Otel, global};

use crate::clock::{Nanos, SECOND};

/// A process that has no tracer is probed again after as long as it has been running, within these bounds.
const MIN_PROBE_INTERVAL: Nanos = SECOND;
const MAX_PROBE_INTERVAL: Nanos = 60 * SECOND;

/// What one governance knows of the process's tracer.
#[derive(Default)]
pub(crate) struct TracerDetector {
    is_found: AtomicBool,
    next_probe_at: AtomicU64,
}

impl TracerDetector {
    /// Whether a request or a call that begins `now` may be traced.
    #[inline]
    pub(crate) fn has_tracer(&self, now: Nanos) -> bool {
        // An application's span shows a tracer even if a filter keeps our own spans from it.
        self.is_found.load(Relaxed)
            || Otel::map_current(has_local_span)
            || (now >= self.next_probe_at.load(Relaxed) && self.probe(now))
    }

    #[cold]
    fn probe(&self, now: Nanos) -> bool {
        let is_found = has_global_tracer() || has_tracing_bridge();
        if is_found {
            self.is_found.store(true, Relaxed);
        } else {
            self.next_probe_at.store(now + now.clamp(MIN_PROBE_INTERVAL, MAX_PROBE_INTERVAL), Relaxed);
        }
        is_found
    }
}

/// Whether `otel` has a span that a tracer of this process has made.
#[inline]
pub(crate) fn has_local_span(otel: &Otel) -> bool {
    otel.has_active_span() && {
        let span = otel.span();
        span.span_context().is_valid() && !span.span_context().is_remote()
    }
}

/// The default tracer answers with its parent's span context, and a real one does not.
fn has_global_tracer() -> bool {
    let parent =
        SpanContext::new(TraceId::from(1), SpanId::from(1), TraceFlags::default(), true, TraceState::NONE);
    let unrecorded = Otel::new().with_remote_span_context(parent.clone()).with_telemetry_suppressed();
    *global::tracer("liveway").start_with_context("liveway.probe", &unrecorded).span_context() != parent
}

/// `tracing-opentelemetry` makes a span OpenTelemetry's active one while it is entered.
fn has_tracing_bridge() -> bool {
    let _unrecorded = Otel::new().with_telemetry_suppressed().attach();
    tracing::info_span!("liveway.probe").in_scope(|| Otel::map_current(Otel::has_active_span))
}
