//! The metrics through OpenTelemetry's global meter provider, which must be set before `build`.

use std::sync::{Arc, Weak};

use opentelemetry::metrics::AsyncInstrument;
use opentelemetry::{KeyValue, global};

use super::sample::{METRICS, Metric};
use crate::runtime::store::Store;

fn callback(metric: &'static Metric, store: Weak<Store>) -> impl Fn(&dyn AsyncInstrument<u64>) + Send + Sync {
    move |instrument| {
        let Some(view) = store.upgrade().map(|store| store.view.load_full()) else { return };
        (metric.read)(&view, &mut |labels, value| {
            let labels = labels.iter().copied().chain([("process", view.settings.name.as_str())]);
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
