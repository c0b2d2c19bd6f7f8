//! What a compiled primitive asks of a request.

use std::borrow::Cow;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use http::header::HOST;
use http::{HeaderName, Version};
use percent_encoding::percent_decode_str;
use regex::Regex;
use smallvec::SmallVec;

use crate::Text;
use crate::draw::stable_hash;
use crate::request::{Request, split_port};

#[derive(Debug)]
pub(super) enum Test {
    Always,
    Value(Subject, Check),
    QueryKey(Check),
    CookieKey(Check),
    HeaderKey(Vec<HeaderName>),
    Address(Address, Vec<RangeInclusive<u128>>),
    Trusted,
    Secure,
    /// Seconds since 1970.
    Period(RangeInclusive<i64>),
    /// Seconds since midnight, in a zone that many seconds east of UTC.
    Daily {
        seconds: RangeInclusive<i64>,
        zone: i64,
    },
}

#[derive(Debug)]
pub(super) enum Subject {
    Host,
    Port,
    Method,
    Path,
    Target,
    Query(Text),
    Header(Option<HeaderName>),
    Cookie(Text),
    ClientAddress,
    Protocol,
    ServerName,
    ClientAuthority,
}

#[derive(Debug)]
pub(super) enum Address {
    Client,
    Peer,
    Local,
}

#[derive(Debug)]
pub(super) enum Check {
    /// The items are sorted and, if case is ignored, in upper case.
    List {
        fit: Fit,
        items: Vec<Box<[u8]>>,
        any_case: bool,
    },
    Pattern(Arc<Regex>),
    Buckets {
        ranges: Vec<RangeInclusive<u64>>,
        any_case: bool,
    },
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Fit {
    Whole,
    Prefix,
    Suffix,
    Part,
    Segments,
}

type Folded = SmallVec<[u8; 128]>;

/// Changes case as Go does: one character at a time, and never into two.
fn fold<I: ExactSizeIterator<Item = char>>(
    text: &[u8],
    ascii: fn(&u8) -> u8,
    other: fn(char) -> I,
) -> Folded {
    if text.is_ascii() {
        return text.iter().map(ascii).collect();
    }
    let one = |letter: char| {
        Some(other(letter))
            .filter(|mapped| mapped.len() == 1 || letter == 'İ')
            .and_then(|mut mapped| mapped.next())
            .unwrap_or(letter)
    };
    String::from_utf8_lossy(text).chars().map(one).collect::<String>().into_bytes().into()
}

pub(super) fn upper(text: &[u8]) -> Folded {
    fold(text, u8::to_ascii_uppercase, char::to_uppercase)
}

pub(super) fn as_number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().into(),
        IpAddr::V6(address) => address.into(),
    }
}

/// The pairs of the query as Go reads them: one with a `;` or a bad escape is dropped.
fn query<'a>(request: &Request<'a>) -> impl Iterator<Item = (Cow<'a, [u8]>, Cow<'a, [u8]>)> + use<'a> {
    fn decode(text: &str) -> Option<Cow<'_, [u8]>> {
        let is_escape = |rest: &str| {
            rest.as_bytes().get(..2).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
        };
        (!text.contains(';') && text.split('%').skip(1).all(is_escape)).then(|| match text.contains('+') {
            true => percent_decode_str(&text.replace('+', " ")).collect(),
            false => percent_decode_str(text).into(),
        })
    }
    request.raw_query().filter_map(|(key, value)| decode(key).zip(decode(value)))
}

fn header<'a>(request: &Request<'a>, name: &HeaderName) -> &'a [u8] {
    if name == HOST {
        request.authority().as_bytes()
    } else {
        request.headers.get(name).map_or(&[], |value| value.as_bytes())
    }
}

impl Test {
    pub(super) fn holds(&self, request: &Request<'_>, now: &dyn Fn() -> i64) -> bool {
        let connection = request.connection;
        match self {
            Self::Always => true,
            Self::Value(subject, check) => subject.read(request).is_some_and(|value| check.accepts(&value)),
            Self::QueryKey(check) => query(request).any(|(key, _)| check.accepts(&key)),
            Self::CookieKey(check) => request.cookies().any(|(name, _)| check.accepts(name.as_bytes())),
            Self::HeaderKey(names) => names.iter().any(|name| !header(request, name).is_empty()),
            Self::Address(which, ranges) => {
                let address = match which {
                    Address::Client => connection.client,
                    Address::Peer => connection.peer,
                    Address::Local => connection.local,
                };
                address.is_some_and(|address| ranges.iter().any(|range| range.contains(&as_number(address))))
            }
            Self::Trusted => connection.trusted,
            Self::Secure => connection.tls.is_some(),
            Self::Period(seconds) => seconds.contains(&now()),
            Self::Daily { seconds, zone } => seconds.contains(&(now() + zone).rem_euclid(24 * 3600)),
        }
    }
}

impl Subject {
    /// An absent header or parameter is empty; anything else that is absent fails its test.
    fn read<'a>(&self, request: &Request<'a>) -> Option<Cow<'a, [u8]>> {
        let tls = request.connection.tls.as_deref();
        let text = match self {
            Self::Path => return Some(percent_decode_str(request.uri.path()).into()),
            Self::Query(name) => {
                return Some(query(request).find(|(key, _)| **key == *name.as_bytes()).unwrap_or_default().1);
            }
            Self::Header(name) => {
                return Some(name.as_ref().map_or(&[][..], |name| header(request, name)).into());
            }
            Self::ClientAddress => {
                return Some(request.connection.client?.to_canonical().to_string().into_bytes().into());
            }
            Self::Host => request.host(),
            Self::Port => {
                split_port(request.authority()).1.unwrap_or(if tls.is_some() { "443" } else { "80" })
            }
            Self::Method => request.method.as_str(),
            Self::Target => request.uri.path_and_query().map_or("/", |target| target.as_str()),
            Self::Cookie(name) => request.cookies().find(|(own, _)| own == name)?.1,
            Self::Protocol => match (tls.is_some(), request.version) {
                (true, Version::HTTP_2) => "h2",
                (true, _) => "https",
                (false, Version::HTTP_2) => "HTTP/2.0",
                (false, Version::HTTP_10) => "HTTP/1.0",
                (false, _) => "HTTP/1.1",
            },
            Self::ServerName => Some(tls?.server_name.as_str()).filter(|name| !name.is_empty())?,
            Self::ClientAuthority => tls?.client_ca.as_deref()?,
        };
        Some(text.as_bytes().into())
    }
}

impl Check {
    pub(super) fn list(fit: Fit, list: &str, any_case: bool) -> Self {
        let item = |item: &str| {
            if any_case { upper(item.as_bytes()).to_vec().into() } else { item.as_bytes().into() }
        };
        let mut items: Vec<Box<[u8]>> = list.split('|').map(item).collect();
        items.sort();
        Self::List { fit, items, any_case }
    }

    fn accepts(&self, value: &[u8]) -> bool {
        match self {
            Self::List { fit, items, any_case: true } => fit.any(items, &upper(value)),
            Self::List { fit, items, any_case: false } => fit.any(items, value),
            Self::Pattern(pattern) => pattern.is_match(&String::from_utf8_lossy(value)),
            Self::Buckets { ranges, any_case } => {
                let hash = if *any_case {
                    stable_hash(&fold(value, u8::to_ascii_lowercase, char::to_lowercase))
                } else {
                    stable_hash(value)
                };
                ranges.iter().any(|range| range.contains(&(hash % 10_000)))
            }
        }
    }
}

impl Fit {
    fn any(self, items: &[Box<[u8]>], value: &[u8]) -> bool {
        let mut each = items.iter();
        match self {
            Self::Whole => items.binary_search_by(|item| (**item).cmp(value)).is_ok(),
            Self::Prefix => each.any(|item| value.starts_with(item)),
            Self::Suffix => each.any(|item| value.ends_with(item)),
            Self::Part => {
                each.any(|item| item.is_empty() || value.windows(item.len()).any(|part| *part == **item))
            }
            Self::Segments => each.any(|item| {
                let rest = value.strip_prefix(item.strip_suffix(b"/").unwrap_or(item));
                matches!(rest, Some([b'/', ..])) || matches!(rest, Some([])) && !value.ends_with(b"/")
            }),
        }
    }
}
