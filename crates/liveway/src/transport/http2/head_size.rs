//! How large a head is, by the measures that servers limit.
//!
//! Many servers state no limit, and close the whole connection on a head that passes it: nginx, Node and
//! Tomcat among them. So a head of unusual size shares no connection until one as large has been accepted.

use http::{HeaderMap, Request};

/// What HTTP/2 counts for each field, besides its name and its value (RFC 9113, section 6.5.2).
const FIELD_OVERHEAD_BYTES: usize = 32;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct HeadSize {
    pub(super) bytes: usize,
    longest_field_bytes: usize,
    fields: usize,
}

impl HeadSize {
    /// What common servers take with their default settings.
    pub(super) const USUAL: Self = Self { bytes: 8_000, longest_field_bytes: 4_000, fields: 96 };

    pub(super) fn of_request<B>(request: &Request<B>) -> Self {
        let uri = request.uri();
        let mut size = Self::of_fields(request.headers());
        size.add(":method", request.method().as_str().len());
        size.add(":scheme", uri.scheme_str().map_or(0, str::len));
        size.add(":authority", uri.authority().map_or(0, |authority| authority.as_str().len()));
        size.add(":path", uri.path_and_query().map_or(1, |path| path.as_str().len()));
        size
    }

    pub(super) fn of_fields(fields: &HeaderMap) -> Self {
        let mut size = Self::default();
        for (name, value) in fields {
            size.add(name.as_str(), value.len());
        }
        size
    }

    fn add(&mut self, name: &str, value_bytes: usize) {
        let field_bytes = name.len() + value_bytes;
        self.bytes += field_bytes + FIELD_OVERHEAD_BYTES;
        self.longest_field_bytes = self.longest_field_bytes.max(field_bytes);
        self.fields += 1;
    }

    pub(super) fn is_within(self, limit: Self) -> bool {
        self.bytes <= limit.bytes
            && self.longest_field_bytes <= limit.longest_field_bytes
            && self.fields <= limit.fields
    }

    /// The larger of the two in each measure.
    pub(super) fn max(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.max(other.bytes),
            longest_field_bytes: self.longest_field_bytes.max(other.longest_field_bytes),
            fields: self.fields.max(other.fields),
        }
    }
}
