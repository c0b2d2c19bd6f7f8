//! The routing keys that outside clients have sent to an edge.
//!
//! An edge removes them from the request. But a tracing layer outside the edge may already have read
//! the client's baggage into a span, and no one can take it out of there. From that span the keys can
//! reach a call: as OpenTelemetry's current context, or injected into the call's `baggage` header.
//! They then look just like keys that the application has set on purpose.
//!
//! So an edge remembers what it has removed, and calls leave out the baggage members that match.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use http::{HeaderMap, HeaderName, HeaderValue};
use liveway_policy::Map;
use liveway_policy::baggage::{self, Member};
use liveway_policy::keys::is_routing_key;
use parking_lot::RwLock;
use smallvec::SmallVec;

pub(super) static BAGGAGE: HeaderName = HeaderName::from_static("baggage");

/// Pairs of key and value that are remembered. None is ever forgotten, since a spawned task may keep
/// its span for any length of time.
const PAIRS: usize = 16_384;
/// Traces that are remembered for one pair. Past that, the pair is distrusted in every trace.
const TRACES: usize = 16;

/// A routing key with its value, as a hash that survives being read and written by a propagator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Fingerprint(u64);

impl Fingerprint {
    /// Propagators decode a value, perhaps more than once. They trim it, and some end it at an `=` or read `+`
    /// as a space. So only the letters and digits before any `=` count, once no escape is left.
    pub(super) fn of(name: &str, value: &str) -> Self {
        let value = fully_decoded(value);
        let start = value.split('=').next().unwrap_or_default();
        let value: String = start.chars().filter(|character| character.is_alphanumeric()).collect();

        let hasher = foldhash::quality::FixedState::default();
        Self(hasher.hash_one((name.trim().to_ascii_lowercase(), value)))
    }
}

/// What percent-decoding comes to when it is repeated until nothing changes, in one pass.
fn fully_decoded(text: &str) -> String {
    let mut decoded = Vec::with_capacity(text.len());
    for byte in text.bytes() {
        decoded.push(byte);
        // The byte that an escape stands for may complete another escape.
        while let [.., b'%', high, low] = decoded[..]
            && let (Some(high), Some(low)) = (char::from(high).to_digit(16), char::from(low).to_digit(16))
        {
            decoded.truncate(decoded.len() - 3);
            decoded.push((high * 16 + low) as u8);
        }
    }
    String::from_utf8_lossy(&decoded).into_owned()
}

/// The routing keys that a propagator may find in a client's `baggage` headers.
pub(crate) fn sent_in(headers: &HeaderMap) -> Vec<Fingerprint> {
    let mut sent = Vec::new();
    for line in headers.get_all(&BAGGAGE) {
        let line = String::from_utf8_lossy(line.as_bytes());
        add_routing_keys(&line, &mut sent);
        // The Rust SDK decodes properties and does not encode them again, so one can hide a whole member.
        if line.contains('%') {
            add_routing_keys(&fully_decoded(&line), &mut sent);
        }
    }
    sent
}

/// Reads a line more leniently than we do elsewhere, since other parsers may.
fn add_routing_keys(line: &str, sent: &mut Vec<Fingerprint>) {
    for member in line.split(',') {
        let pair = member.split(';').next().unwrap_or_default();
        let Some((name, value)) = pair.split_once('=') else { continue };
        let name = fully_decoded(name);
        if is_routing_key(name.trim()) {
            sent.push(Fingerprint::of(&name, value));
        }
    }
}

/// Whether a propagator further on could make a routing key of a member that is none to us. It may
/// decode the member's name, or a comma in its properties, and may do so once at each hop.
pub(super) fn is_disguised(name: &str, properties: &str) -> bool {
    let hides_a_name = name.contains('%') && is_routing_key(fully_decoded(name).trim());
    let hides_a_member = properties.contains([',', '%']) && fully_decoded(properties).contains(',');
    hides_a_name || hides_a_member
}

/// A list of baggage members without the [disguised](is_disguised) ones, if it has any.
pub(crate) fn without_disguised(members: &str) -> Option<String> {
    let is_disguised = |member: &Member<'_>| is_disguised(member.key, member.properties);
    if !members.contains('%') || !baggage::members(members).any(|member| is_disguised(&member)) {
        return None;
    }
    let kept = baggage::members(members).filter(|member| !is_disguised(member));
    Some(kept.map(|member| member.text).collect::<Vec<_>>().join(","))
}

/// Removes the members of the `baggage` header that are disguised, or for which `is_unwanted` holds.
pub(super) fn remove_members(headers: &mut HeaderMap, is_unwanted: impl Fn(&Member<'_>) -> bool) {
    let mut kept = Vec::new();
    for line in headers.get_all(&BAGGAGE) {
        let line = String::from_utf8_lossy(line.as_bytes());
        let members = baggage::members(&line)
            .filter(|member| !is_disguised(member.key, member.properties) && !is_unwanted(member));
        kept.extend(members.map(|member| member.text.to_owned()));
    }
    match HeaderValue::from_bytes(kept.join(",").as_bytes()) {
        Ok(line) if !line.is_empty() => drop(headers.try_insert(&BAGGAGE, line)),
        _ => drop(headers.remove(&BAGGAGE)),
    }
}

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
            if !pairs.contains_key(&pair) && pairs.len() + 1 >= PAIRS {
                if pairs.len() == PAIRS {
                    continue;
                }
                tracing::warn!(
                    "clients have sent {PAIRS} different routing keys to this edge: from now on, calls outside \
                     a request take no routing keys from baggage, so give them a liveway::Context"
                );
            }
            let reach = pairs.entry(pair).or_insert(Reach::Traces(SmallVec::new()));
            match (trace, &mut *reach) {
                (Trace::Id(id), Reach::Traces(ids)) if ids.contains(&id) => {}
                (Trace::Id(id), Reach::Traces(ids)) if ids.len() < TRACES => ids.push(id),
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
        pairs.len() >= PAIRS || pairs.get(&Fingerprint::of(name, value)).is_some_and(reaches)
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
        for id in 1..=TRACES as u128 {
            remember(&keys, "eve", Trace::Id(id));
        }
        assert_eq!([Trace::Id(1), Trace::Unknown].map(distrusted_in), [true, true]);
        assert_eq!([Trace::Id(99), Trace::None].map(distrusted_in), [false, false]);

        remember(&keys, "eve", Trace::Id(77));
        assert_eq!([Trace::Id(77), Trace::Id(99), Trace::None].map(distrusted_in), [true; 3]);
    }

    #[test]
    fn decoding_in_one_pass_equals_decoding_again_and_again() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..5_000 {
            let text: String = (0..12).map(|_| char::from(random.choice(*b"%%%2225534x").unwrap())).collect();
            let mut repeated = text.clone().into_bytes();
            for _ in 0..text.len() {
                repeated = percent_encoding::percent_decode(&repeated).collect();
            }
            assert_eq!(fully_decoded(&text), String::from_utf8_lossy(&repeated), "{text}");
        }
    }

    #[test]
    fn a_flood_of_keys_fills_the_table_and_lets_none_through() {
        let keys = OutsideKeys::default();
        for number in 1..PAIRS {
            remember(&keys, &number.to_string(), Trace::None);
        }
        assert!(!keys.may_include("x-live-uid", "eve", Trace::None));

        for value in ["last", "eve"] {
            remember(&keys, value, Trace::None);
        }
        assert!(keys.may_include("x-live-uid", "eve", Trace::None));
        assert_eq!(keys.pairs.read().len(), PAIRS);
    }
}
