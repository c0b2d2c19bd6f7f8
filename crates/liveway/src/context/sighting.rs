//! Finding out where the [keys that an edge has removed](super::outside) may have been read.

use std::sync::Arc;

use http::Extensions;

use super::outside::{Fingerprint, OutsideKeys, Trace};

/// The routing keys in an OpenTelemetry context, and that context's trace.
pub(super) struct Sighting {
    pub(super) keys: Vec<Fingerprint>,
    pub(super) trace: Trace,
}

/// An edge's duty to report the keys that a client has sent.
///
/// A layer around the edge may enter its span while it calls the edge, or only while it polls the
/// edge's future. So the edge looks at both moments.
pub(crate) struct OutsideReport {
    outside: Arc<OutsideKeys>,
    /// The keys of the client's header that no OpenTelemetry context has shown so far.
    unsighted: Vec<Fingerprint>,
    /// Whether OpenTelemetry's context is looked at.
    is_bridged: bool,
}

impl OutsideReport {
    /// Begins the report, when the edge is called. It adds to `removed` what a layer outside has read.
    pub(crate) fn begin(
        outside: &Arc<OutsideKeys>,
        removed: &mut Vec<Fingerprint>,
        extensions: &Extensions,
        is_bridged: bool,
    ) -> Self {
        let mut report = Self { outside: outside.clone(), unsighted: removed.clone(), is_bridged };
        for sighting in report.sightings(Some(extensions)) {
            report.note(&sighting);
            removed.extend(sighting.keys);
        }
        report
    }

    /// Ends the report, before the handler is first polled. Keys that were never sighted may have been
    /// read into anything.
    pub(crate) fn finish(mut self) {
        for sighting in self.sightings(None) {
            self.note(&sighting);
        }
        self.outside.remember(&self.unsighted, Trace::None);
    }

    fn note(&mut self, sighting: &Sighting) {
        self.outside.remember(&sighting.keys, sighting.trace);
        self.unsighted.retain(|key| !sighting.keys.contains(key));
    }

    /// The routing keys in OpenTelemetry's current context, and in one in the request's `extensions`.
    #[cfg_attr(not(feature = "opentelemetry"), expect(unused_variables))]
    fn sightings(&self, extensions: Option<&Extensions>) -> Vec<Sighting> {
        if !self.is_bridged {
            return Vec::new();
        }
        #[cfg(feature = "opentelemetry")]
        return super::bridge::sightings(extensions);
        #[cfg(not(feature = "opentelemetry"))]
        Vec::new()
    }
}
