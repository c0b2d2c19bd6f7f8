//! Reading routing keys from a request.

use http::{HeaderMap, HeaderValue};
use smallvec::SmallVec;

use super::Keys;
use super::header::{ENCLOSING_WRITES, Forms};
use super::name::{KnownKey, LABEL, is_routing_key};
use super::outgoing::OutgoingKeys;
use super::value::first_value;
use crate::baggage::{self, Member};
use crate::refusal::{Reason, Refusal};
use crate::request::{header_text, lossy_text};
use crate::{Text, limits};

impl Keys {
    /// Reads a request's keys, which replace those that are already set.
    ///
    /// A plain header wins over baggage, and the first of two values wins over the second.
    /// Foreign baggage is kept whatever the forms.
    pub fn read(&mut self, headers: &HeaderMap, forms: Forms) -> Result<(), Refusal> {
        let mut reader = Reader::new(self, forms);

        let mut baggage_lines = SmallVec::<[&HeaderValue; 2]>::new();
        for (name, value) in headers {
            if name.as_str() == "baggage" {
                baggage_lines.push(value);
            } else if name == ENCLOSING_WRITES {
                reader.read_enclosing_writes(value);
            } else if forms.headers {
                reader.read_header(name.as_str(), value);
            }
        }
        if !baggage_lines.is_empty() {
            reader.read_baggage(&baggage_lines)?;
        }

        OutgoingKeys::of(self).check_lengths()
    }
}

/// The state of one `Keys::read`. It remembers what the request has set, so that a second value is ignored.
struct Reader<'k> {
    keys: &'k mut Keys,
    forms: Forms,
    /// A bit for each known key that has been read.
    seen_known: u8,
    /// The names of the carried keys that have been read.
    seen_carried: Vec<Text>,
    /// How many foreign baggage members have been read.
    foreign_members: usize,
    /// The first OpenSergo label. It becomes the lane only if no `x-lane-code` is found.
    label: Option<Text>,
}

impl<'k> Reader<'k> {
    #[inline]
    fn new(keys: &'k mut Keys, forms: Forms) -> Self {
        Self { keys, forms, seen_known: 0, seen_carried: Vec::new(), foreign_members: 0, label: None }
    }

    #[inline]
    fn has_seen(&self, key: KnownKey) -> bool {
        self.seen_known & (1 << key as u8) != 0
    }

    /// Whether a baggage member may set this key.
    #[inline]
    fn takes_from_baggage(&self, key: KnownKey) -> bool {
        self.forms.baggage && !self.has_seen(key)
    }

    #[inline]
    fn set_known(&mut self, key: KnownKey, value: &str) {
        self.seen_known |= 1 << key as u8;
        *self.keys.known_mut(key) = Text::new(value);
    }

    /// Keeps a routing key that Liveway does not read. A name with upper-case letters is ignored.
    fn carry(&mut self, name: &str, value: &str) {
        let is_ignored = name.bytes().any(|byte| byte.is_ascii_uppercase())
            || self.seen_carried.iter().any(|seen| seen == name)
            || self.seen_carried.len() >= limits::CARRIED_KEYS;
        if !is_ignored {
            self.seen_carried.push(name.into());
            self.keys.set(name, value);
        }
    }

    #[inline]
    fn read_header(&mut self, name: &str, value: &HeaderValue) {
        if let Some(key) = KnownKey::from_name(name) {
            if !self.has_seen(key) {
                self.set_known(key, first_value(&header_text(value)));
            }
        } else if name.starts_with("x-") && is_routing_key(name) {
            self.carry(name, &header_text(value));
        }
    }

    /// It has only this form. A list that is too long is ignored.
    ///
    /// Even an edge believes it, as a chain of services may lead through gateways. A false claim gains nothing: the
    /// shift waits for that write too.
    fn read_enclosing_writes(&mut self, value: &HeaderValue) {
        if value.len() <= limits::KEY_BYTES {
            self.keys.enclosing_writes = header_text(value).into();
        }
    }

    fn read_baggage(&mut self, lines: &[&HeaderValue]) -> Result<(), Refusal> {
        let total_bytes: usize = lines.iter().map(|line| line.len()).sum();
        if total_bytes > limits::BAGGAGE_SCAN_BYTES {
            return Err(Refusal::from(Reason::BadKey).because("The baggage is longer than 64 KiB."));
        }

        // The request's foreign members come first, and win over those that were already here.
        let inherited = std::mem::take(&mut self.keys.foreign);
        for line in lines {
            let rest = self.read_leading_keys(line.as_bytes());
            if rest.is_empty() {
                continue;
            }
            let rest = lossy_text(rest);
            for member in baggage::members(&rest) {
                self.read_member(&member, rest.len());
            }
        }
        self.keys.inherit_foreign(&inherited);

        if !self.has_seen(KnownKey::Lane)
            && let Some(label) = self.label.take()
        {
            self.keys.set_label(label);
        }
        Ok(())
    }

    /// Reads the keys that start a baggage line, and returns the rest of the line.
    ///
    /// This fast path takes keys only as Liveway writes them: in order, and with no properties.
    /// That is often the whole line, which then needs no general parser.
    #[inline]
    fn read_leading_keys<'a>(&mut self, mut line: &'a [u8]) -> &'a [u8] {
        for key in KnownKey::ALL {
            let Some((value, rest)) = split_leading_member(line, key.name()) else { continue };
            if self.takes_from_baggage(key) {
                let Ok(value) = str::from_utf8(value.trim_ascii()) else { break };
                self.set_known(key, &baggage::decode(first_value(value)));
            }
            line = rest;
        }

        // Once the lane is known, the label adds nothing.
        match split_leading_member(line, LABEL) {
            Some((_, rest)) if self.has_seen(KnownKey::Lane) => rest,
            _ => line,
        }
    }

    /// Reads one member of a baggage line that is `line_bytes` long.
    #[inline]
    fn read_member(&mut self, member: &Member<'_>, line_bytes: usize) {
        if let Some(key) = KnownKey::from_name(member.key) {
            if self.takes_from_baggage(key) {
                self.set_known(key, &baggage::decode(first_value(member.value)));
            }
        } else if !is_routing_key(member.key) {
            self.keep_foreign(member, line_bytes);
        } else if member.key == LABEL {
            if self.takes_from_baggage(KnownKey::Lane) && self.label.is_none() {
                self.label = Some(member.decoded().into());
            }
        } else if self.forms.baggage {
            self.carry(member.key, &member.decoded());
        }
    }

    #[inline]
    fn keep_foreign(&mut self, member: &Member<'_>, line_bytes: usize) {
        if self.foreign_members >= limits::BAGGAGE_MEMBERS || !member.is_well_formed() {
            return;
        }
        if self.foreign_members == 0 {
            // One allocation holds all the foreign members of the line.
            self.keys.foreign.reserve(line_bytes.min(limits::BAGGAGE_BYTES));
        }
        self.keys.add_foreign(member.text);
        self.foreign_members += 1;
    }
}

/// If `line` starts with a member of this name that has no properties: its value, and the rest of the line.
#[inline]
fn split_leading_member<'a>(line: &'a [u8], name: &str) -> Option<(&'a [u8], &'a [u8])> {
    let after_name = line.strip_prefix(name.as_bytes())?.strip_prefix(b"=")?;
    let value_end = after_name.iter().position(|byte| matches!(byte, b',' | b';'));
    match after_name.split_at(value_end.unwrap_or(after_name.len())) {
        (value, []) => Some((value, &[])),
        (value, [b',', rest @ ..]) => Some((value, rest)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A baggage line with some of the keys in Liveway's order, and awkward values.
    fn random_line(random: &mut fastrand::Rng) -> Vec<u8> {
        const VALUES: [&[u8]; 9] =
            [b"a", b"", b" b ", b"%E5%BC%A0", b"[1|2]", b"c;p=1", b"d=e", b"\xff", b"f,g=h"];
        let known_names = KnownKey::ALL.map(KnownKey::name);

        let mut line = Vec::new();
        for name in known_names.into_iter().chain([LABEL, KnownKey::Lane.name(), "other"]) {
            if random.bool() {
                let value = VALUES[random.usize(..VALUES.len())];
                line.extend([name.as_bytes(), b"=", value, b","].concat());
            }
        }

        let keeps_final_comma = random.bool();
        if !keeps_final_comma {
            line.pop();
        }
        line
    }

    fn read(plain_key: KnownKey, baggage: &[u8], forms: Forms) -> Result<Keys, Refusal> {
        let mut headers = HeaderMap::new();
        headers.insert(plain_key.name(), HeaderValue::from_static("plain"));
        headers.insert("baggage", baggage.try_into().unwrap());

        let mut keys = Keys::default();
        keys.read(&headers, forms)?;
        Ok(keys)
    }

    #[test]
    fn the_keys_that_start_a_line_read_as_they_do_later_in_it() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..5_000 {
            let line = random_line(&mut random);
            let forms = Forms { headers: true, baggage: random.bool() };
            let plain_key = random.choice(KnownKey::ALL).unwrap();

            let by_fast_path = read(plain_key, &line, forms);
            // A leading comma keeps the line from the fast path.
            let by_parser = read(plain_key, &[b",", &line[..]].concat(), forms);
            assert_eq!(by_fast_path, by_parser, "{}", line.escape_ascii());
        }
    }
}
