//! What a compiled expression asks of a request.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use http::HeaderName;

use super::matcher::Matcher;
use super::subject::{Subject, header_value, query_pairs};
use super::time::SECONDS_PER_DAY;
use crate::request::{Connection, Request};

/// Predicates that are combined by an expression's operators.
#[derive(Debug)]
pub(super) enum Condition {
    Predicate(Predicate),
    Not(Box<Condition>),
    Any(Vec<Condition>),
    All(Vec<Condition>),
}

impl Condition {
    /// `now` gives the seconds since 1970.
    pub(super) fn holds(&self, request: &Request<'_>, now: &dyn Fn() -> i64) -> bool {
        match self {
            Self::Predicate(predicate) => predicate.holds(request, now),
            Self::Not(condition) => !condition.holds(request, now),
            Self::Any(conditions) => conditions.iter().any(|condition| condition.holds(request, now)),
            Self::All(conditions) => conditions.iter().all(|condition| condition.holds(request, now)),
        }
    }
}

/// One compiled primitive: a test of the request, its connection or the time.
#[derive(Debug)]
pub(super) enum Predicate {
    /// Every request passes.
    Always,
    /// The request has this subject, and its value matches.
    Value(Subject, Matcher),
    /// The name of some query parameter matches.
    QueryKey(Matcher),
    /// The name of some cookie matches.
    CookieKey(Matcher),
    /// One of these headers has a value that is not empty.
    HeaderKey(Vec<HeaderName>),
    /// This address of the connection is known, and lies in one of the ranges.
    Address(AddressRole, Vec<AddressRange>),
    /// The peer is a trusted proxy.
    Trusted,
    /// The connection uses TLS.
    Secure,
    /// The time, in seconds since 1970, lies in this range.
    Period(RangeInclusive<i64>),
    /// The time of day lies in a range.
    Daily {
        /// The range, in seconds since the zone's midnight.
        seconds: RangeInclusive<i64>,
        /// How many seconds the zone is east of UTC.
        zone_offset: i64,
    },
}

impl Predicate {
    fn holds(&self, request: &Request<'_>, now: &dyn Fn() -> i64) -> bool {
        let connection = request.connection;
        match self {
            Self::Always => true,
            Self::Value(subject, matcher) => {
                subject.read(request).is_some_and(|value| matcher.matches(&value))
            }
            Self::QueryKey(matcher) => query_pairs(request).any(|(key, _)| matcher.matches(&key)),
            Self::CookieKey(matcher) => request.cookies().any(|(name, _)| matcher.matches(name.as_bytes())),
            Self::HeaderKey(names) => names.iter().any(|name| !header_value(request, name).is_empty()),
            Self::Address(role, ranges) => {
                let Some(address) = role.address_in(connection) else { return false };
                ranges.iter().any(|range| range.contains(address))
            }
            Self::Trusted => connection.trusted,
            Self::Secure => connection.tls.is_some(),
            Self::Period(seconds) => seconds.contains(&now()),
            Self::Daily { seconds, zone_offset } => {
                let time_of_day = (now() + zone_offset).rem_euclid(SECONDS_PER_DAY);
                seconds.contains(&time_of_day)
            }
        }
    }
}

/// Which of a connection's addresses is tested.
#[derive(Debug)]
pub(super) enum AddressRole {
    /// BFE's `cip`: the peer or, behind a trusted proxy, whom that proxy speaks for.
    Client,
    /// BFE's `sip`: the other end of the socket.
    Peer,
    /// BFE's `vip`: the address that the peer dialled.
    Local,
}

impl AddressRole {
    fn address_in(&self, connection: &Connection) -> Option<IpAddr> {
        match self {
            Self::Client => connection.client,
            Self::Peer => connection.peer,
            Self::Local => connection.local,
        }
    }
}

/// A range of IP addresses, with both ends included.
///
/// An IPv4 address is held as its IPv4-mapped IPv6 address, so a range matches both forms.
#[derive(Debug)]
pub(super) struct AddressRange(RangeInclusive<u128>);

impl AddressRange {
    pub(super) fn new(first: IpAddr, last: IpAddr) -> Self {
        Self(ipv6_bits(first)..=ipv6_bits(last))
    }

    fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&ipv6_bits(address))
    }
}

fn ipv6_bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().into(),
        IpAddr::V6(address) => address.into(),
    }
}
