//! Exporting the gateway's traces and metrics over OTLP, as the standard `OTEL_*` variables ask.
//!
//! The SDK batches and sends on threads of its own, so a request only ever adds a span to a bounded queue.
//! A setting that cannot be followed is logged, and the gateway serves without that export: such variables are
//! often set for a whole cluster.

mod client;
mod variables;

use std::sync::mpsc;
use std::time::Instant;

use opentelemetry::{KeyValue, global};
use opentelemetry_otlp::{MetricExporter, Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::resource::{EnvResourceDetector, ResourceDetector};
use opentelemetry_sdk::trace::SdkTracerProvider;
use percent_encoding::percent_decode_str;

use self::client::CollectorClient;
use self::variables::Telemetry;
use crate::error::Result;

/// The providers that have been set globally.
pub(super) struct Export {
    traces: Option<SdkTracerProvider>,
    metrics: Option<SdkMeterProvider>,
}

/// An export that is sending its last data.
pub(super) struct Flushing(mpsc::Receiver<()>);

impl Export {
    /// Call it before the governance is built, and outside any runtime. `name` is the gateway's service.
    pub(super) fn start(name: &str) -> Self {
        let span_exporter = exporter(Telemetry::Traces, |client| {
            let builder = SpanExporter::builder().with_http().with_protocol(Protocol::HttpBinary);
            Ok(builder.with_http_client(client).build()?)
        });
        let metric_exporter = exporter(Telemetry::Metrics, |client| {
            let builder = MetricExporter::builder().with_http().with_protocol(Protocol::HttpBinary);
            Ok(builder.with_http_client(client).build()?)
        });

        let resource = resource(name);
        let traces = span_exporter.map(|exporter| {
            SdkTracerProvider::builder().with_resource(resource.clone()).with_batch_exporter(exporter).build()
        });
        let metrics = metric_exporter.map(|exporter| {
            SdkMeterProvider::builder().with_resource(resource).with_periodic_exporter(exporter).build()
        });

        if let Some(provider) = &traces {
            global::set_tracer_provider(provider.clone());
            if variables::wants_trace_context() {
                global::set_text_map_propagator(TraceContextPropagator::new());
            }
        }
        if let Some(provider) = &metrics {
            global::set_meter_provider(provider.clone());
        }
        Self { traces, metrics }
    }

    /// Starts to send what is left, traces and metrics side by side. The governance must live until that is done.
    pub(super) fn flush(self) -> Flushing {
        // Nothing is sent on this channel. It closes when the last thread has ended.
        let (running, ended) = mpsc::channel();
        if let Some(provider) = self.traces {
            spawn_shutdown(running.clone(), move || provider.shutdown());
        }
        if let Some(provider) = self.metrics {
            spawn_shutdown(running, move || provider.shutdown());
        }
        Flushing(ended)
    }
}

impl Flushing {
    pub(super) fn wait_until(self, deadline: Instant) {
        let left = deadline.saturating_duration_since(Instant::now());
        if self.0.recv_timeout(left) == Err(mpsc::RecvTimeoutError::Timeout) {
            tracing::warn!("the collector has not taken the last traces and metrics");
        }
    }
}

/// Runs `shut_down` on a thread, and then drops `running`. Its error is not logged, as [`CollectorClient`] has
/// logged the cause.
fn spawn_shutdown(running: mpsc::Sender<()>, shut_down: impl FnOnce() -> OTelSdkResult + Send + 'static) {
    std::thread::spawn(move || {
        let _ = shut_down();
        drop(running);
    });
}

/// Whether this is the SDK's report of a failed export. It would come for each batch and without the cause, and
/// [`CollectorClient`] logs those failures instead.
pub(super) fn is_export_failure(event: &tracing::Metadata<'_>) -> bool {
    event.name().ends_with(".ExportError") || event.name().starts_with("Export.Failed.")
}

/// The exporter of traces or of metrics, if one is asked for and can be made.
fn exporter<E>(telemetry: Telemetry, build: impl FnOnce(CollectorClient) -> Result<E>) -> Option<E> {
    let make = || match variables::collector(telemetry)? {
        Some(collector) => build(CollectorClient::new(telemetry, &collector)?).map(Some),
        None => Ok(None),
    };
    make().unwrap_or_else(|cause| {
        tracing::error!(%cause, "{telemetry} are not exported");
        None
    })
}

/// Who is exporting. The variables win over the gateway's own values.
fn resource(name: &str) -> Resource {
    let given = EnvResourceDetector::new().detect();
    let own = [
        KeyValue::new("service.name", name.to_owned()),
        KeyValue::new("service.version", env!("CARGO_PKG_VERSION")),
        // Without it, the metrics of several gateways would be one series.
        KeyValue::new("service.instance.id", uuid::Uuid::new_v4().to_string()),
    ];
    // The SDK does not decode the values, as the specification asks.
    let decoded = given.iter().map(|(key, value)| {
        KeyValue::new(key.clone(), percent_decode_str(&value.as_str()).decode_utf8_lossy().into_owned())
    });
    let service_name = variables::get("OTEL_SERVICE_NAME").map(|name| KeyValue::new("service.name", name));

    // Of two values for a key, the later wins.
    Resource::builder().with_attributes(own).with_attributes(decoded).with_attributes(service_name).build()
}
