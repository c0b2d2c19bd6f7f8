//! The routing keys that outside clients have sent to an edge.
//!
//! An edge removes them from the request. But a tracing layer outside the edge may already have read
//! the client's baggage into a span, and no one can take it out of there. From that span the keys can
//! reach a call: as OpenTelemetry's current context, or injected into the call's `baggage` header.
//! They then look just like keys that the application has set on purpose.
//!
//! So an edge remembers what it has removed, and calls leave out the baggage members that match.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use http::HeaderMap;
use liveway_policy::Map;
use parking_lot::RwLock;
use smallvec::SmallVec;

use super::lenient::Fingerprint;

/// Pairs of key and value that are remembered. None is ever forgotten, since a spawned task may keep
/// its span for any length of time.
const MAX_PAIRS: usize = 16_384;
/// Traces that are remembered for one pair. Past that, the pair is distrusted in every trace.
const MAX_TRACES: usize = 16;

/// The trace that some baggage belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Trace {
    Id(u128),
    /// The baggage is in a context that has no span.
    None,
    /// The baggage is in a header, and nothing says from which context it was written.
    Unknown,
}

impl Trace {
    /// By the `traceparent` header.
    pub(super) fn of_headers(headers: &HeaderMap) -> Self {
        let id = headers.get("traceparent").and_then(|value| value.to_str().ok()?.split('-').nth(1));
        id.and_then(|id| u128::from_str_radix(id, 16).ok()).map_or(Self::Unknown, Self::Id)
    }
}

/// The routing keys in an OpenTelemetry context, and that context's trace.
pub(super) struct TracedKeys {
    pub(super) keys: Vec<Fingerprint>,
    pub(super) trace: Trace,
}

/// Where a pair that a client sent may turn up.
enum Reach {
    /// It was read into the spans of these traces.
    Traces(SmallVec<[u128; 1]>),
    Anywhere,
}

/// What all the edges of one governance have removed.
#[derive(Default)]
pub(crate) struct OutsideKeys {
    /// Spares calls the lock in a process to which no client has sent a key.
    has_any: AtomicBool,
    pairs: RwLock<Map<Fingerprint, Reach>>,
}

impl OutsideKeys {
    /// Notes that these pairs were read into a span of `trace`. With no trace, they may turn up anywhere.
    pub(super) fn remember(&self, sent: &[Fingerprint], trace: Trace) {
        if sent.is_empty() {
            return;
        }
        let mut pairs = self.pairs.write();
        for &pair in sent {
            let is_new = !pairs.contains_key(&pair);
            if is_new && pairs.len() == MAX_PAIRS {
                continue;
            }
            let fills_the_table = is_new && pairs.len() + 1 == MAX_PAIRS;
            if fills_the_table {
                tracing::warn!(
                    "clients have sent {MAX_PAIRS} different routing keys to this edge: from now on, calls outside \
                     a request take no routing keys from baggage, so give them a liveway::Context"
                );
            }
            let reach = pairs.entry(pair).or_insert(Reach::Traces(SmallVec::new()));
            match (trace, &mut *reach) {
                (Trace::Id(id), Reach::Traces(ids)) if ids.contains(&id) => {}
                (Trace::Id(id), Reach::Traces(ids)) if ids.len() < MAX_TRACES => ids.push(id),
                _ => *reach = Reach::Anywhere,
            }
        }
        self.has_any.store(true, Release);
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        !self.has_any.load(Acquire)
    }

    /// Whether a client may be the origin of this baggage member. Once the table is full, one may be
    /// the origin of any.
    pub(super) fn may_include(&self, name: &str, value: &str, trace: Trace) -> bool {
        if self.is_empty() {
            return false;
        }
        let pairs = self.pairs.read();
        let reaches = |reach: &Reach| match (reach, trace) {
            (Reach::Anywhere, _) | (_, Trace::Unknown) => true,
            (Reach::Traces(ids), Trace::Id(id)) => ids.contains(&id),
            (Reach::Traces(_), Trace::None) => false,
        };
        pairs.len() >= MAX_PAIRS || pairs.get(&Fingerprint::of(name, value)).is_some_and(reaches)
    }

    /// Whether a request's own client has sent this baggage member: it is among those that were `sent`
    /// in its headers, or was seen in its trace.
    pub(super) fn came_with(&self, sent: &[Fingerprint], name: &str, value: &str, trace: Trace) -> bool {
        let pair = Fingerprint::of(name, value);
        match (self.pairs.read().get(&pair), trace) {
            (Some(Reach::Traces(ids)), Trace::Id(id)) if ids.contains(&id) => true,
            _ => sent.contains(&pair),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn remember(keys: &OutsideKeys, value: &str, trace: Trace) {
        keys.remember(&[Fingerprint::of("x-live-uid", value)], trace);
    }

    #[test]
    fn a_pair_is_distrusted_in_its_own_traces_until_it_has_too_many() {
        let keys = OutsideKeys::default();
        let distrusted_in = |trace| keys.may_include("x-live-uid", "eve", trace);
        for id in 1..=MAX_TRACES as u128 {
            remember(&keys, "eve", Trace::Id(id));
        }
        assert_eq!([Trace::Id(1), Trace::Unknown].map(distrusted_in), [true, true]);
        assert_eq!([Trace::Id(99), Trace::None].map(distrusted_in), [false, false]);

        remember(&keys, "eve", Trace::Id(77));
        assert_eq!([Trace::Id(77), Trace::Id(99), Trace::None].map(distrusted_in), [true; 3]);
    }

    #[test]
    fn a_flood_of_keys_fills_the_table_and_lets_none_through() {
        let keys = OutsideKeys::default();
        for number in 1..MAX_PAIRS {
            remember(&keys, &number.to_string(), Trace::None);
        }
        assert!(!keys.may_include("x-live-uid", "eve", Trace::None));

        for value in ["last", "eve"] {
            remember(&keys, value, Trace::None);
        }
        assert!(keys.may_include("x-live-uid", "eve", Trace::None));
        assert_eq!(keys.pairs.read().len(), MAX_PAIRS);
    }
}
