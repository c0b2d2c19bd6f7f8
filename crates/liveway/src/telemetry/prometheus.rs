//! The metrics in Prometheus's text format.

use std::fmt::{Arguments, Display, Write};

use super::metrics::{Kind, Label, LabelledTraffic, METRICS, Metric, all_traffic};
use crate::runtime::counters::latency_bounds;
use crate::runtime::store::Store;
use crate::runtime::view::View;

/// All the metrics, with their values at this moment.
pub(crate) fn prometheus(store: &Store) -> String {
    let view = store.view.load_full();
    let mut exposition = Exposition::default();
    for metric in METRICS {
        exposition.metric(metric, &view);
    }
    exposition.latency_histogram(&view);
    exposition.text
}

/// The text that is being written.
#[derive(Default)]
struct Exposition {
    text: String,
}

impl Exposition {
    fn metric(&mut self, metric: &Metric, view: &View) {
        let (suffix, type_name) = match metric.kind {
            Kind::Counter => ("_total", "counter"),
            Kind::Gauge => ("", "gauge"),
        };
        let name = metric.name.replace('.', "_") + suffix;

        self.heading(&name, metric.description, type_name);
        (metric.read)(view, &mut |labels, value| self.series(&name, labels, value));
    }

    fn latency_histogram(&mut self, view: &View) {
        const NAME: &str = "liveway_request_duration_seconds";
        self.heading(NAME, "Time to the response's head or, for gRPC, its status.", "histogram");

        for LabelledTraffic { side, service, traffic } in all_traffic(view) {
            let bounds = latency_bounds().map(|bound| bound.to_string()).chain(["+Inf".to_owned()]);
            // Each of Prometheus's buckets includes all the buckets below it.
            let mut total = 0;
            for (bound, count) in bounds.zip(traffic.latency_counts()) {
                total += count;
                self.series(&format!("{NAME}_bucket"), &[side, service, ("le", &bound)], total);
            }
            self.series(&format!("{NAME}_sum"), &[side, service], traffic.total_seconds());
            self.series(&format!("{NAME}_count"), &[side, service], total);
        }
    }

    fn heading(&mut self, name: &str, description: &str, type_name: &str) {
        self.line(format_args!("# HELP {name} {description}"));
        self.line(format_args!("# TYPE {name} {type_name}"));
    }

    fn series(&mut self, name: &str, labels: &[Label<'_>], value: impl Display) {
        if labels.is_empty() {
            self.line(format_args!("{name} {value}"));
            return;
        }
        let labels: Vec<_> =
            labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escape(text))).collect();
        self.line(format_args!("{name}{{{}}} {value}", labels.join(",")));
    }

    fn line(&mut self, line: Arguments<'_>) {
        // Writing to a `String` cannot fail.
        let _ = writeln!(self.text, "{line}");
    }
}

/// Makes text fit to stand between the quotes of a label's value.
fn escape(text: &str) -> String {
    text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}
