//! The latency histogram of OpenTelemetry's global meter provider.
//!
//! OpenTelemetry can observe counters and gauges when it collects, but a histogram must be given each value.

use opentelemetry::metrics::Histogram;
use opentelemetry::{KeyValue, global};

use crate::clock::Nanos;

const SECONDS_PER_NANO: f64 = 1e-9;

/// The histogram, with the attributes of one side of one service.
pub(super) struct LatencyHistogram {
    histogram: Histogram<f64>,
    attributes: [KeyValue; 3],
}

impl LatencyHistogram {
    /// `bounds` are the upper bounds of the buckets, in seconds.
    pub(super) fn new(process: &str, side: &'static str, service: &str, bounds: Vec<f64>) -> Self {
        let histogram = global::meter("liveway")
            .f64_histogram("liveway.request.duration")
            .with_unit("s")
            .with_boundaries(bounds)
            .build();
        let attributes = [
            KeyValue::new("process", process.to_owned()),
            KeyValue::new("side", side),
            KeyValue::new("service", service.to_owned()),
        ];
        Self { histogram, attributes }
    }

    #[inline]
    pub(super) fn record(&self, took: Nanos) {
        self.histogram.record(took as f64 * SECONDS_PER_NANO, &self.attributes);
    }
}
