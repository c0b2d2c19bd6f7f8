//! The latency histogram of OpenTelemetry's global meter provider.

use opentelemetry::metrics::Histogram;
use opentelemetry::{KeyValue, global};

use super::counters::BOUNDS;
use crate::clock::Nanos;

pub(super) struct Latency {
    histogram: Histogram<f64>,
    attributes: [KeyValue; 3],
}

impl Latency {
    pub(super) fn new(process: &str, side: &'static str, service: &str) -> Self {
        let meter = global::meter("liveway");
        let bounds = BOUNDS.iter().map(|&bound| bound as f64 / 1e6).collect();
        Self {
            histogram: meter
                .f64_histogram("liveway.request.duration")
                .with_unit("s")
                .with_boundaries(bounds)
                .build(),
            attributes: [
                KeyValue::new("process", process.to_owned()),
                KeyValue::new("side", side),
                KeyValue::new("service", service.to_owned()),
            ],
        }
    }

    #[inline]
    pub(super) fn record(&self, took: Nanos) {
        self.histogram.record(took as f64 * 1e-9, &self.attributes);
    }
}
