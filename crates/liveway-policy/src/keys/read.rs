//! Reading routing keys from a request.

use std::borrow::Cow;

use http::{HeaderMap, HeaderValue};
use smallvec::SmallVec;

use super::{Forms, Keys, LABEL, LANE, Wire, first_value, is_routing_key, position};
use crate::request::header_text;
use crate::{Reason, Refusal, Text, baggage, limits};

/// What one `Keys::read` has seen so far.
#[derive(Default)]
struct Seen {
    /// A bit for each of the six keys.
    known: u8,
    carried: Vec<Text>,
    foreign: usize,
}

impl Seen {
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

    fn read_baggage(&mut self, lines: &[&HeaderValue], forms: Forms, seen: &mut Seen) -> Result<(), Refusal> {
        if lines.iter().map(|line| line.len()).sum::<usize>() > limits::BAGGAGE_SCAN_BYTES {
            return Err(Refusal::from(Reason::BadKey).because("The baggage is longer than 64 KiB."));
        }
        let (inherited, mut label) = (std::mem::take(&mut self.foreign), None);
        for line in lines {
            let line = header_text(line);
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
                    None if member.key == LABEL && seen.known & 1 << LANE == 0 => {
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
