//! Prometheus's text format.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

use super::sample::{METRICS, all_traffic};
use crate::runtime::counters::BOUNDS;
use crate::runtime::store::Store;

fn series(out: &mut String, name: &str, labels: &[(&str, &str)], value: impl Display) {
    let escaped = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    let labels: Vec<_> =
        labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escaped(text))).collect();
    let _ = if labels.is_empty() {
        writeln!(out, "{name} {value}")
    } else {
        writeln!(out, "{name}{{{}}} {value}", labels.join(","))
    };
}

pub(crate) fn prometheus(store: &Store) -> String {
    let (view, mut out) = (store.view.load_full(), String::new());
    for metric in METRICS {
        let (suffix, kind) = if metric.is_counter { ("_total", "counter") } else { ("", "gauge") };
        let name = metric.name.replace('.', "_") + suffix;
        let _ = writeln!(out, "# HELP {name} {}\n# TYPE {name} {kind}", metric.about);
        (metric.read)(&view, &mut |labels, value| series(&mut out, &name, labels, value));
    }
    let name = "liveway_request_duration_seconds";
    let _ = writeln!(
        out,
        "# HELP {name} Time to the response's head or, for gRPC, its status.\n# TYPE {name} histogram"
    );
    for (side, service, traffic) in all_traffic(&view) {
        let (labels, mut total) = ([("side", side), ("service", service)], 0);
        let bounds = BOUNDS.iter().map(|&bound| (bound as f64 / 1e6).to_string()).chain(["+Inf".to_owned()]);
        for (bucket, bound) in bounds.enumerate() {
            total += traffic.counts.iter().map(|buckets| buckets[bucket].load(Relaxed)).sum::<u64>();
            series(&mut out, &format!("{name}_bucket"), &[labels[0], labels[1], ("le", &bound)], total);
        }
        series(&mut out, &format!("{name}_sum"), &labels, traffic.micros.load(Relaxed) as f64 / 1e6);
        series(&mut out, &format!("{name}_count"), &labels, total);
    }
    out
}
