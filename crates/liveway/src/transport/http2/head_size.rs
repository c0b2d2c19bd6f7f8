//! How large a head is, by the measures that servers limit.
//!
//! Many servers state no limit, and close the whole connection on a head that passes it: nginx, Node and
//! Tomcat among them. So a head of unusual size shares no connection until one as large has been accepted.

use http::{HeaderMap, Request};

/// What HTTP/2 counts for each field, besides its name and its value (RFC 9113, section 6.5.2).
const FIELD_OVERHEAD_BYTES: usize = 32;

const LONGEST_CODE_BITS: usize = 28;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct HeadSize {
    pub(super) bytes: usize,
    longest_field_bytes: usize,
    /// The same once the values are Huffman-coded, which makes unusual characters longer. nginx limits this.
    longest_coded_bytes: usize,
    fields: usize,
}

impl HeadSize {
    /// What common servers take with their default settings.
    pub(super) const USUAL: Self =
        Self { bytes: 8_000, longest_field_bytes: 4_000, longest_coded_bytes: 4_000, fields: 96 };

    pub(super) fn of_request<B>(request: &Request<B>) -> Self {
        let uri = request.uri();
        let mut size = Self::of_fields(request.headers());
        size.add(":method", request.method().as_str().as_bytes());
        size.add(":scheme", uri.scheme_str().unwrap_or_default().as_bytes());
        size.add(":authority", uri.authority().map_or("", |authority| authority.as_str()).as_bytes());
        size.add(":path", uri.path_and_query().map_or("/", |path| path.as_str()).as_bytes());
        size
    }

    pub(super) fn of_fields(fields: &HeaderMap) -> Self {
        let mut size = Self::default();
        for (name, value) in fields {
            size.add(name.as_str(), value.as_bytes());
        }
        size
    }

    fn add(&mut self, name: &str, value: &[u8]) {
        let field_bytes = name.len() + value.len();
        self.bytes += field_bytes + FIELD_OVERHEAD_BYTES;
        self.longest_field_bytes = self.longest_field_bytes.max(field_bytes);
        self.fields += 1;

        if value.len() * LONGEST_CODE_BITS / 8 > Self::USUAL.longest_coded_bytes {
            let coded_bits: usize = value.iter().map(|&byte| code_bits(byte)).sum();
            self.longest_coded_bytes = self.longest_coded_bytes.max(coded_bits.div_ceil(8));
        }
    }

    pub(super) fn is_within(self, limit: Self) -> bool {
        self.bytes <= limit.bytes
            && self.longest_field_bytes <= limit.longest_field_bytes
            && self.longest_coded_bytes <= limit.longest_coded_bytes
            && self.fields <= limit.fields
    }

    /// The larger of the two in each measure.
    pub(super) fn max(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.max(other.bytes),
            longest_field_bytes: self.longest_field_bytes.max(other.longest_field_bytes),
            longest_coded_bytes: self.longest_coded_bytes.max(other.longest_coded_bytes),
            fields: self.fields.max(other.fields),
        }
    }
}

/// The length of a byte's Huffman code (RFC 7541, appendix B). Outside visible ASCII it is 19 to 28 bits.
fn code_bits(byte: u8) -> usize {
    match byte {
        b'0'..=b'2' | b'a' | b'c' | b'e' | b'i' | b'o' | b's' | b't' => 5,
        b'j' | b'k' | b'q' | b'v'..=b'z' | b':' | b'B'..=b'W' | b'Y' => 7,
        b'b'
        | b'd'
        | b'f'..=b'h'
        | b'l'..=b'n'
        | b'p'
        | b'r'
        | b'u'
        | b'3'..=b'9'
        | b'A'
        | b' '
        | b'%'
        | b'-'
        | b'.'
        | b'/'
        | b'='
        | b'_' => 6,
        b'&' | b'*' | b',' | b';' | b'X' | b'Z' => 8,
        b'!' | b'"' | b'(' | b')' | b'?' => 10,
        b'\'' | b'+' | b'|' => 11,
        b'#' | b'>' => 12,
        b'$' | b'@' | b'[' | b']' | b'~' => 13,
        b'^' | b'}' => 14,
        b'<' | b'`' | b'{' => 15,
        b'\\' => 19,
        _ => LONGEST_CODE_BITS,
    }
}
