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
pub fn members(line: &str) -> impl Iterator<Item = Member<'_>> {
    let mut rest = line;
    let pieces = std::iter::from_fn(move || {
        let piece;
        (piece, rest) = split(Some(rest).filter(|rest| !rest.is_empty())?, b',').unwrap_or((rest, ""));
        Some(piece.trim_ascii())
    });
    pieces.filter_map(|text| {
        let (key, rest) = split(text, b'=')?;
        let (value, properties) = split(rest, b';').unwrap_or((rest, ""));
        let key = key.trim_ascii_end();
        is_token(key.as_bytes()).then(|| Member { key, value: value.trim_ascii(), properties, text })
    })
}

/// `split_once`, without the searcher whose set-up costs more than a member is long.
fn split(text: &str, separator: u8) -> Option<(&str, &str)> {
    text.bytes().position(|byte| byte == separator).map(|at| (&text[..at], &text[at + 1..]))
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
            out.put_u8(b'=');
            encode(value, out);
        });
    }

    /// Adds members that are already encoded and joined by commas.
    pub fn encoded(&mut self, list: &str) {
        let count = list.bytes().filter(|&byte| byte == b',').count();
        if self.members + count < limits::BAGGAGE_MEMBERS
            && self.out.len() + list.len() < limits::BAGGAGE_BYTES
        {
            self.members += count;
            return self.member(|out| out.extend_from_slice(list.as_bytes()));
        }
        list.split(',').for_each(|member| self.member(|out| out.extend_from_slice(member.as_bytes())));
    }

    fn member(&mut self, write: impl FnOnce(&mut BytesMut)) {
        let before = self.out.len();
        if before > 0 {
            self.out.put_u8(b',');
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
