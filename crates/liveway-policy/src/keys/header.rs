//! The headers that carry routing keys.

use http::{HeaderMap, HeaderName, HeaderValue};

use super::name::{KnownKey, is_routing_key};
use crate::request::remove_where;

pub(super) static BAGGAGE: HeaderName = HeaderName::from_static("baggage");

/// The header by which a caller names a service group.
pub static GROUP: HeaderName = HeaderName::from_static("servicegroup");

/// The plain header that names the calling service.
pub static CONSUMER: HeaderName = HeaderName::from_static(KnownKey::Consumer.name());

/// The header that carries [`Keys::enclosing_writes`](super::Keys::enclosing_writes).
pub static ENCLOSING_WRITES: HeaderName = HeaderName::from_static("x-liveway-write");

/// The plain headers, in the order of `KnownKey::ALL`.
static KNOWN_HEADERS: [HeaderName; 6] = [
    HeaderName::from_static(KnownKey::Space.name()),
    HeaderName::from_static(KnownKey::Rule.name()),
    HeaderName::from_static(KnownKey::User.name()),
    HeaderName::from_static(KnownKey::LaneSpace.name()),
    HeaderName::from_static(KnownKey::Lane.name()),
    HeaderName::from_static(KnownKey::Consumer.name()),
];

/// The forms in which routing keys are read and written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Forms {
    /// A plain header for each key.
    pub headers: bool,
    /// A member of the `baggage` header for each key.
    pub baggage: bool,
}

impl Forms {
    pub const BOTH: Self = Self { headers: true, baggage: true };
    /// An edge reads with this, as it believes no key that a client sends.
    pub const NEITHER: Self = Self { headers: false, baggage: false };
}

/// The plain header of a key.
#[inline]
pub(super) fn header_of(key: KnownKey) -> HeaderName {
    KNOWN_HEADERS[key as usize].clone()
}

/// Whether a header is a routing key, the baggage, or the units of the enclosing writes.
pub fn is_carrier(name: &HeaderName) -> bool {
    name == BAGGAGE || is_routing_key(name.as_str()) || name == ENCLOSING_WRITES
}

/// Removes every routing key, in both forms, and leaves `foreign` as the only baggage.
pub fn strip(headers: &mut HeaderMap, foreign: &str) {
    remove_where(headers, is_carrier);
    if !foreign.is_empty()
        && let Ok(value) = HeaderValue::from_str(foreign)
    {
        // A header map that is full loses the baggage.
        let _ = headers.try_insert(&BAGGAGE, value);
    }
}
