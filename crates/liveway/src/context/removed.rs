//! Finding out in which trace the [keys that an edge has removed](super::outside) were read.

use std::sync::Arc;

use http::Extensions;

use super::lenient::Fingerprint;
use super::outside::{OutsideKeys, Trace, TracedKeys};

/// The routing keys that an edge has removed from one request, until all of them are remembered.
///
/// A layer around the edge may enter its span while it calls the edge, or only while it polls the edge's
/// future. So the edge looks for the keys in OpenTelemetry's context at both moments. A request that is
/// refused never gets to the second, and needs none, as no handler runs.
pub(crate) struct RemovedKeys {
    outside: Arc<OutsideKeys>,
    /// The keys of the client's header that have not been found in an OpenTelemetry context.
    untraced: Vec<Fingerprint>,
    /// Whether OpenTelemetry's context is looked at.
    is_bridged: bool,
}

impl RemovedKeys {
    /// Looks for the first time, when the edge is called. The keys that a layer outside has read from
    /// elsewhere than the `baggage` header are added to `removed`.
    pub(crate) fn on_call(
        outside: &Arc<OutsideKeys>,
        removed: &mut Vec<Fingerprint>,
        extensions: &Extensions,
        is_bridged: bool,
    ) -> Self {
        let mut this = Self { outside: outside.clone(), untraced: removed.clone(), is_bridged };
        for traced in this.keys_in_otel(Some(extensions)) {
            this.remember(&traced);
            removed.extend(traced.keys);
        }
        this
    }

    /// Looks for the last time. Keys that are still not found may have been read into anything.
    pub(crate) fn before_first_poll(mut self) {
        for traced in self.keys_in_otel(None) {
            self.remember(&traced);
        }
        self.outside.remember(&self.untraced, Trace::None);
    }

    fn remember(&mut self, traced: &TracedKeys) {
        self.outside.remember(&traced.keys, traced.trace);
        self.untraced.retain(|key| !traced.keys.contains(key));
    }

    /// The routing keys in OpenTelemetry's current context, and in one in the request's `extensions`.
    #[cfg_attr(not(feature = "opentelemetry"), expect(unused_variables))]
    fn keys_in_otel(&self, extensions: Option<&Extensions>) -> Vec<TracedKeys> {
        if !self.is_bridged {
            return Vec::new();
        }
        #[cfg(feature = "opentelemetry")]
        return super::bridge::keys_in_contexts(extensions);
        #[cfg(not(feature = "opentelemetry"))]
        Vec::new()
    }
}
