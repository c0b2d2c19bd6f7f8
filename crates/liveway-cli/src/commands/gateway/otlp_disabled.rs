//! What stands in for `otlp/` without the `otlp` feature.

use std::time::Instant;

pub(super) struct Export;

pub(super) struct Flushing;

impl Export {
    pub(super) fn start(_: &str) -> Self {
        if std::env::vars_os().any(|(name, _)| name.to_string_lossy().starts_with("OTEL_EXPORTER_OTLP_")) {
            tracing::warn!("nothing is exported: this command was built without the `otlp` feature");
        }
        Self
    }

    pub(super) fn flush(self) -> Flushing {
        Flushing
    }
}

impl Flushing {
    pub(super) fn wait_until(self, _: Instant) {}
}

pub(super) fn is_export_failure(_: &tracing::Metadata<'_>) -> bool {
    false
}
