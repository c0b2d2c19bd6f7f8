//! The metrics through OpenTelemetry's global meter provider, which must be set before `build`.

use std::sync::{Arc, Weak};

use opentelemetry::metrics::{AsyncInstrument, Histogram};
use opentelemetry::{KeyValue, global};

use super::BOUNDS;
use super::sample::{METRICS, Metric};
use crate::clock::Nanos;
use crate::store::Store;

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

fn callback(metric: &'static Metric, store: Weak<Store>) -> impl Fn(&dyn AsyncInstrument<u64>) + Send + Sync {
    move |instrument| {
        let Some(view) = store.upgrade().map(|store| store.view.load_full()) else { return };
        (metric.read)(&view, &mut |labels, value| {
            let labels = labels.iter().copied().chain([("process", view.process.name.as_str())]);
            instrument.observe(
                value,
                &labels.map(|(name, text)| KeyValue::new(name, text.to_owned())).collect::<Vec<_>>(),
            );
        });
    }
}

pub(crate) fn observe(store: &Arc<Store>) {
    let meter = global::meter("liveway");
    for metric in METRICS {
        let callback = callback(metric, Arc::downgrade(store));
        if metric.is_counter {
            meter
                .u64_observable_counter(metric.name)
                .with_description(metric.about)
                .with_callback(callback)
                .build();
        } else {
            meter
                .u64_observable_gauge(metric.name)
                .with_description(metric.about)
                .with_callback(callback)
                .build();
        }
    }
}
