//! The W3C `baggage` header.

use std::borrow::Cow;

use bytes::{BufMut, BytesMut};
use percent_encoding::{percent_decode_str, percent_encode_byte};

use crate::limits;
use crate::request::{byte_class, is_token};

/// What may stand in a value: visible ASCII but for `"`, `,`, `;` and `\`.
const OCTET: [bool; 256] = byte_class(b"!#$%&'()*+-./:<=>?@[]^_`{|}~");
/// What is written as it is. `[` is escaped so that no value reads as a JoyLive list, and `=` because
/// OpenTelemetry's Rust SDK ends a value there.
const PLAIN: [bool; 256] = byte_class(b"!#$&'()*+-./:<>?@]^_`{|}~");

/// One member, still encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member<'a> {
    pub key: &'a str,
    pub value: &'a str,
    /// What follows the first `;`.
    pub properties: &'a str,
    /// All of it, as it is passed on.
    pub text: &'a str,
}

impl<'a> Member<'a> {
    pub fn decoded(&self) -> Cow<'a, str> {
        decode(self.value)
    }

    /// Whether it keeps to the grammar. JoyLive does not encode, so routing keys are read anyway.
    pub fn is_well_formed(&self) -> bool {
        self.value.bytes().all(|byte| OCTET[usize::from(byte)])
            && self.properties.bytes().all(|byte| OCTET[usize::from(byte)] || b"; \t".contains(&byte))
    }
}

pub(crate) fn decode(value: &str) -> Cow<'_, str> {
    if value.bytes().any(|byte| byte == b'%') {
        percent_decode_str(value).decode_utf8_lossy()
    } else {
        value.into()
    }
}

/// The members of one header line that have a key and an `=`.
#[inline]
pub fn members(line: &str) -> impl Iterator<Item = Member<'_>> {
    let mut marks = memchr::memchr3_iter(b',', b'=', b';', line.as_bytes()).chain([line.len()]);
    let mut next = 0;
    std::iter::from_fn(move || {
        loop {
            let (start, mut equals, mut semicolon) = (next, None, None);
            let end = loop {
                let mark = marks.next()?;
                match line.as_bytes().get(mark) {
                    Some(b'=') => equals = equals.or(Some(mark)),
                    Some(b';') => semicolon = semicolon.or(equals.and(Some(mark))),
                    _ => break mark,
                }
            };
            next = end + 1;
            let Some(equals) = equals else { continue };
            let key = line[start..equals].trim_ascii();
            if is_token(key.as_bytes()) {
                let properties = semicolon.map_or("", |semicolon| line[semicolon + 1..end].trim_ascii_end());
                return Some(Member {
                    key,
                    value: line[equals + 1..semicolon.unwrap_or(end)].trim_ascii(),
                    properties,
                    text: line[start..end].trim_ascii(),
                });
            }
        }
    })
}

/// Appends `value`, percent-encoded.
pub fn encode(value: &str, out: &mut BytesMut) {
    if value.bytes().all(|byte| PLAIN[usize::from(byte)]) {
        return out.extend_from_slice(value.as_bytes());
    }
    for byte in value.bytes() {
        if PLAIN[usize::from(byte)] {
            out.put_u8(byte)
        } else {
            out.extend_from_slice(percent_encode_byte(byte).as_bytes())
        }
    }
}

/// Writes a header into an empty buffer. A member that would pass a limit is left out whole.
pub struct Writer<'a> {
    out: &'a mut BytesMut,
    members: usize,
}

impl<'a> Writer<'a> {
    pub fn new(out: &'a mut BytesMut) -> Self {
        Self { out, members: 0 }
    }

    pub fn pair(&mut self, key: &str, value: &str) {
        self.member(|out| {
            out.extend_from_slice(key.as_bytes());
            out.extend_from_slice(b"=");
            encode(value, out);
        });
    }

    pub fn members(&self) -> usize {
        self.members
    }

    /// Adds members that are already encoded and joined by commas.
    #[inline]
    pub fn encoded(&mut self, list: &str) {
        if !list.is_empty() {
            self.counted(list.as_bytes(), 1 + memchr::memchr_iter(b',', list.as_bytes()).count());
        }
    }

    /// The same, when it is known how many they are.
    #[inline]
    pub fn counted(&mut self, list: &[u8], count: usize) {
        if self.members + count <= limits::BAGGAGE_MEMBERS
            && self.out.len() + list.len() < limits::BAGGAGE_BYTES
        {
            self.members += count.saturating_sub(1);
            return self.member(|out| out.extend_from_slice(list));
        }
        list.split(|&byte| byte == b',').for_each(|member| self.member(|out| out.extend_from_slice(member)));
    }

    fn member(&mut self, write: impl FnOnce(&mut BytesMut)) {
        let before = self.out.len();
        if before > 0 {
            self.out.extend_from_slice(b",");
        }
        let start = self.out.len();
        write(self.out);
        if self.out.len() == start
            || self.members >= limits::BAGGAGE_MEMBERS
            || self.out.len() > limits::BAGGAGE_BYTES
        {
            self.out.truncate(before);
        } else {
            self.members += 1;
        }
    }
}
