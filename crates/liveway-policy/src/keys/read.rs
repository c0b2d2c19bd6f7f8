//! Reading routing keys from a request.

use std::borrow::Cow;

use http::{HeaderMap, HeaderValue};
use smallvec::SmallVec;

use super::{Forms, Keys, LABEL, LANE, NAMES, Wire, first_value, is_routing_key, position};
use crate::refusal::{Reason, Refusal};
use crate::request::header_text;
use crate::{Text, baggage, limits};

/// What one `Keys::read` has seen so far.
#[derive(Default)]
struct Seen {
    /// A bit for each of the six keys.
    known: u8,
    carried: Vec<Text>,
    foreign: usize,
}

impl Seen {
    fn has(&self, position: usize) -> bool {
        self.known & 1 << position != 0
    }

    /// Whether this is the first sight of one of the six keys.
    #[inline]
    fn is_first(&mut self, position: usize) -> bool {
        let before = self.known;
        self.known |= 1 << position;
        before != self.known
    }

    fn carry(&mut self, keys: &mut Keys, name: &str, value: Cow<'_, str>) {
        let is_new = !name.bytes().any(|byte| byte.is_ascii_uppercase())
            && !self.carried.iter().any(|seen| seen == name);
        if is_new && self.carried.len() < limits::CARRIED_KEYS {
            self.carried.push(name.into());
            keys.set(name, &value);
        }
    }
}

impl Keys {
    /// Reads a request's keys over these: a plain header wins over baggage, and the first of two
    /// wins over the second. Foreign baggage is kept whatever the forms.
    pub fn read(&mut self, headers: &HeaderMap, forms: Forms) -> Result<(), Refusal> {
        let (mut seen, mut lines) = (Seen::default(), SmallVec::<[&HeaderValue; 2]>::new());
        for (name, value) in headers {
            match (name.as_str(), position(name.as_str())) {
                ("baggage", _) => lines.push(value),
                _ if !forms.headers => {}
                (_, Some(position)) if seen.is_first(position) => {
                    *self.known(position) = Text::new(first_value(&header_text(value)))
                }
                (name, None) if name.starts_with("x-") && is_routing_key(name) => {
                    seen.carry(self, name, header_text(value))
                }
                _ => {}
            }
        }
        if !lines.is_empty() {
            self.read_baggage(&lines, forms, &mut seen)?;
        }
        Wire::of(self).check_lengths()
    }

    /// Reads the keys that start a baggage line as Liveway writes them, in order and with no properties, and
    /// returns the rest. That is often all of the line, and needs no general parser.
    #[inline]
    fn read_leading<'a>(&mut self, mut line: &'a [u8], forms: Forms, seen: &mut Seen) -> &'a [u8] {
        let member = |line: &'a [u8], name: &str| {
            let rest = line.strip_prefix(name.as_bytes())?.strip_prefix(b"=")?;
            let (value, rest) =
                rest.split_at(rest.iter().position(|byte| matches!(byte, b',' | b';')).unwrap_or(rest.len()));
            Some((value, if rest.is_empty() { rest } else { rest.strip_prefix(b",")? }))
        };
        for (position, name) in NAMES.into_iter().enumerate() {
            let Some((value, rest)) = member(line, name) else { continue };
            if forms.baggage && !seen.has(position) {
                let Ok(value) = str::from_utf8(value.trim_ascii()) else { break };
                seen.is_first(position);
                *self.known(position) = Text::new(baggage::decode(first_value(value)));
            }
            line = rest;
        }
        member(line, LABEL).filter(|_| seen.has(LANE)).map_or(line, |(_, rest)| rest)
    }

    fn read_baggage(&mut self, lines: &[&HeaderValue], forms: Forms, seen: &mut Seen) -> Result<(), Refusal> {
        if lines.iter().map(|line| line.len()).sum::<usize>() > limits::BAGGAGE_SCAN_BYTES {
            return Err(Refusal::from(Reason::BadKey).because("The baggage is longer than 64 KiB."));
        }
        let (inherited, mut label) = (std::mem::take(&mut self.foreign), None);
        for line in lines {
            let line = self.read_leading(line.as_bytes(), forms, seen);
            let line = str::from_utf8(line).map_or_else(|_| String::from_utf8_lossy(line), Cow::from);
            for member in baggage::members(&line) {
                match position(member.key) {
                    Some(position) if forms.baggage && seen.is_first(position) => {
                        *self.known(position) = Text::new(baggage::decode(first_value(member.value)));
                    }
                    Some(_) => {}
                    None if !is_routing_key(member.key) => {
                        if seen.foreign < limits::BAGGAGE_MEMBERS && member.is_well_formed() {
                            self.foreign.reserve(if seen.foreign == 0 {
                                line.len().min(limits::BAGGAGE_BYTES)
                            } else {
                                0
                            });
                            self.add_foreign(member.text);
                            seen.foreign += 1;
                        }
                    }
                    None if !forms.baggage => {}
                    None if member.key == LABEL && !seen.has(LANE) => {
                        label = label.or_else(|| Some(Text::from(member.decoded())))
                    }
                    None => seen.carry(self, member.key, member.decoded()),
                }
            }
        }
        if let Some(label) = label.filter(|_| seen.is_first(LANE)) {
            (self.lane, self.labelled) = (label, true);
        }
        self.inherit_foreign(&inherited);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_keys_that_start_a_line_read_as_they_do_later_in_it() {
        let mut random = fastrand::Rng::with_seed(5);
        let values: [&[u8]; 9] =
            [b"a", b"", b" b ", b"%E5%BC%A0", b"[1|2]", b"c;p=1", b"d=e", b"\xff", b"f,g=h"];
        for _ in 0..5_000 {
            let mut line = Vec::new();
            for name in NAMES.into_iter().chain([LABEL, NAMES[LANE], "other"]) {
                if random.bool() {
                    line.extend([name.as_bytes(), b"=", values[random.usize(..values.len())], b","].concat());
                }
            }
            line.truncate(line.len().saturating_sub(random.usize(..2)));
            let (forms, plain) =
                (Forms { headers: true, baggage: random.bool() }, NAMES[random.usize(..NAMES.len())]);
            let [fast, general] = [&b""[..], b","].map(|start| {
                let (mut headers, mut keys) = (HeaderMap::new(), Keys::default());
                headers.insert(plain, HeaderValue::from_static("plain"));
                headers.insert("baggage", [start, &line].concat().try_into().unwrap());
                keys.read(&headers, forms).map(|()| keys)
            });
            assert_eq!(fast, general, "{}", line.escape_ascii());
        }
    }
}
