//! The metrics through OpenTelemetry's global meter provider.

use std::sync::{Arc, Weak};

use opentelemetry::metrics::AsyncInstrument;
use opentelemetry::{KeyValue, global};

use super::metrics::{Kind, METRICS, Metric};
use crate::runtime::store::Store;

/// Registers every metric with the global meter provider, which must have been set already.
pub(crate) fn observe(store: &Arc<Store>) {
    let meter = global::meter("liveway");
    for metric in METRICS {
        // The provider keeps its callbacks for good, so they must not keep the store alive.
        let store = Arc::downgrade(store);
        let callback = move |instrument: &dyn AsyncInstrument<u64>| collect(metric, &store, instrument);

        match metric.kind {
            Kind::Counter => {
                let counter = meter.u64_observable_counter(metric.name);
                counter.with_description(metric.description).with_callback(callback).build();
            }
            Kind::Gauge => {
                let gauge = meter.u64_observable_gauge(metric.name);
                gauge.with_description(metric.description).with_callback(callback).build();
            }
        }
    }
}

/// Gives `instrument` each series of the metric, with this process's name as one more attribute.
fn collect(metric: &Metric, store: &Weak<Store>, instrument: &dyn AsyncInstrument<u64>) {
    let Some(store) = store.upgrade() else { return };
    let view = store.view.load_full();
    let process = ("process", view.settings.name.as_str());

    (metric.read)(&view, &mut |labels, value| {
        let labels = labels.iter().copied().chain([process]);
        let attributes: Vec<_> = labels.map(|(name, text)| KeyValue::new(name, text.to_owned())).collect();
        instrument.observe(value, &attributes);
    });
}
