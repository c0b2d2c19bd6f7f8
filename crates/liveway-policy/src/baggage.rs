//! The W3C `baggage` header: a list of members, each written `key=value;properties`.

use std::borrow::Cow;

use bytes::{BufMut, BytesMut};
use percent_encoding::{percent_decode_str, percent_encode_byte};

use crate::limits;
use crate::request::{byte_class, is_token};

/// The bytes that may stand in a value: visible ASCII other than `"`, `,`, `;` and `\`.
const VALUE_BYTES: [bool; 256] = byte_class(b"!#$%&'()*+-./:<=>?@[]^_`{|}~");

/// The bytes that are written without an escape.
///
/// `[` is escaped so that no value reads as a JoyLive list. `=` is escaped because OpenTelemetry's Rust SDK
/// ends a value there, and `+` because its Python and Java SDKs read that as a space.
const UNESCAPED_BYTES: [bool; 256] = byte_class(b"!#$&'()*-./:<>?@]^_`{|}~");

/// One member, still encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member<'a> {
    pub key: &'a str,
    pub value: &'a str,
    /// What follows the `;` that ends the value.
    pub properties: &'a str,
    /// The whole member, as it is passed on.
    pub text: &'a str,
}

impl<'a> Member<'a> {
    /// The value with its percent escapes decoded.
    pub fn decoded(&self) -> Cow<'a, str> {
        decode(self.value)
    }

    /// Whether the member keeps to the grammar.
    ///
    /// Routing keys are read even if they do not, because JoyLive does not encode its values.
    pub fn is_well_formed(&self) -> bool {
        let is_value_byte = |byte: u8| VALUE_BYTES[usize::from(byte)];
        self.value.bytes().all(is_value_byte)
            && self.properties.bytes().all(|byte| is_value_byte(byte) || matches!(byte, b';' | b' ' | b'\t'))
    }
}

/// The members of one header line. Those with no `=` or no valid key are skipped.
#[inline]
pub fn members(line: &str) -> impl Iterator<Item = Member<'_>> {
    let delimiters = memchr::memchr3_iter(b',', b'=', b';', line.as_bytes()).chain([line.len()]);
    Members { line, delimiters, next_start: 0 }
}

/// An iterator over the members of a line, which reads the line once.
struct Members<'a, D> {
    line: &'a str,
    /// The offset of each `,`, `=` and `;`, and then that of the line's end.
    delimiters: D,
    next_start: usize,
}

impl<D: Iterator<Item = usize>> Members<'_, D> {
    /// Advances to the next comma, or to the end of the line.
    #[inline]
    fn next_offsets(&mut self) -> Option<Offsets> {
        let start = self.next_start;
        let mut equals = None;
        let mut semicolon = None;
        loop {
            let offset = self.delimiters.next()?;
            match self.line.as_bytes().get(offset) {
                Some(b'=') if equals.is_none() => equals = Some(offset),
                Some(b';') if equals.is_some() && semicolon.is_none() => semicolon = Some(offset),
                Some(b'=' | b';') => {}
                _ => {
                    self.next_start = offset + 1;
                    return Some(Offsets { start, equals, semicolon, end: offset });
                }
            }
        }
    }
}

impl<'a, D: Iterator<Item = usize>> Iterator for Members<'a, D> {
    type Item = Member<'a>;

    #[inline]
    fn next(&mut self) -> Option<Member<'a>> {
        loop {
            if let Some(member) = self.next_offsets()?.member_in(self.line) {
                return Some(member);
            }
        }
    }
}

/// Where the parts of one member are in its line.
struct Offsets {
    start: usize,
    /// The first `=`, which ends the key.
    equals: Option<usize>,
    /// The first `;` after that, which ends the value.
    semicolon: Option<usize>,
    end: usize,
}

impl Offsets {
    #[inline]
    fn member_in(self, line: &str) -> Option<Member<'_>> {
        let Self { start, equals, semicolon, end } = self;
        let equals = equals?;
        let key = line[start..equals].trim_ascii();
        if !is_token(key.as_bytes()) {
            return None;
        }

        Some(Member {
            key,
            value: line[equals + 1..semicolon.unwrap_or(end)].trim_ascii(),
            properties: semicolon.map_or("", |semicolon| line[semicolon + 1..end].trim_ascii_end()),
            text: line[start..end].trim_ascii(),
        })
    }
}

/// Decodes a value's percent escapes. Bytes that are not UTF-8 are replaced.
pub(crate) fn decode(value: &str) -> Cow<'_, str> {
    if value.bytes().any(|byte| byte == b'%') {
        percent_decode_str(value).decode_utf8_lossy()
    } else {
        value.into()
    }
}

/// Appends `value`, percent-encoded.
pub fn encode(value: &str, out: &mut BytesMut) {
    let is_unescaped = |byte: u8| UNESCAPED_BYTES[usize::from(byte)];
    if value.bytes().all(is_unescaped) {
        out.extend_from_slice(value.as_bytes());
        return;
    }

    for byte in value.bytes() {
        if is_unescaped(byte) {
            out.put_u8(byte);
        } else {
            out.extend_from_slice(percent_encode_byte(byte).as_bytes());
        }
    }
}

/// Writes a header's value into an empty buffer. A member that would pass a limit is left out whole.
pub struct Writer<'a> {
    out: &'a mut BytesMut,
    members: usize,
}

impl<'a> Writer<'a> {
    pub fn new(out: &'a mut BytesMut) -> Self {
        Self { out, members: 0 }
    }

    /// How many members have been written.
    pub fn members(&self) -> usize {
        self.members
    }

    /// Adds one member, and encodes its value.
    pub fn pair(&mut self, key: &str, value: &str) {
        self.add_member(|out| {
            out.extend_from_slice(key.as_bytes());
            out.extend_from_slice(b"=");
            encode(value, out);
        });
    }

    /// Adds members that are already encoded and joined by commas.
    #[inline]
    pub fn encoded(&mut self, list: &str) {
        if !list.is_empty() {
            let commas = memchr::memchr_iter(b',', list.as_bytes()).count();
            self.counted(list.as_bytes(), commas + 1);
        }
    }

    /// Adds `count` members that are already encoded and joined by commas.
    #[inline]
    pub fn counted(&mut self, list: &[u8], count: usize) {
        let all_fit = self.members + count <= limits::BAGGAGE_MEMBERS
            && self.out.len() + list.len() < limits::BAGGAGE_BYTES;
        if all_fit {
            // The list is copied in one piece, which `add_member` counts as one member.
            self.members += count.saturating_sub(1);
            self.add_member(|out| out.extend_from_slice(list));
            return;
        }

        for member in list.split(|&byte| byte == b',') {
            self.add_member(|out| out.extend_from_slice(member));
        }
    }

    /// Adds what `write` writes, and takes it back if it is empty or passes a limit.
    fn add_member(&mut self, write: impl FnOnce(&mut BytesMut)) {
        let length_before = self.out.len();
        if length_before > 0 {
            self.out.extend_from_slice(b",");
        }
        let member_start = self.out.len();
        write(self.out);

        let is_empty = self.out.len() == member_start;
        let passes_limit = self.members >= limits::BAGGAGE_MEMBERS || self.out.len() > limits::BAGGAGE_BYTES;
        if is_empty || passes_limit {
            self.out.truncate(length_before);
        } else {
            self.members += 1;
        }
    }
}
