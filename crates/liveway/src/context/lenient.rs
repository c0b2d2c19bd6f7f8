//! Reads baggage as the most lenient propagator would.
//!
//! An edge must find every routing key that another parser could find in a client's baggage, including
//! those that only appear once escapes have been decoded.

use std::borrow::Cow;
use std::hash::BuildHasher;

use http::{HeaderMap, HeaderName, HeaderValue};
use liveway_policy::baggage::{self, Member};
use liveway_policy::keys::is_routing_key;

pub(super) static BAGGAGE: HeaderName = HeaderName::from_static("baggage");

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
fn fully_decoded(text: &str) -> Cow<'_, str> {
    if !text.contains('%') {
        return Cow::Borrowed(text);
    }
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
    Cow::Owned(String::from_utf8_lossy(&decoded).into_owned())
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

/// Whether a propagator further on could find a routing key in a member that we read as ordinary baggage.
/// It may decode the member's name, or a comma in its properties, and may do so once at each hop.
pub(super) fn is_disguised(name: &str, properties: &str) -> bool {
    let hides_a_name = name.contains('%') && is_routing_key(fully_decoded(name).trim());
    let hides_a_member = fully_decoded(properties).contains(',');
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

#[cfg(test)]
mod tests {
    use super::*;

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
}
