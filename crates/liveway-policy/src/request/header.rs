//! Reading and removing headers, at the least cost for the usual request.

use std::borrow::Cow;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue};
use smallvec::SmallVec;

use super::text::lossy_text;

/// With up to this many headers, comparing their names is cheaper than hashing one.
const LINEAR_SEARCH_LIMIT: usize = 16;

const GRPC_CONTENT_TYPE: &[u8] = b"application/grpc";

/// A header's first value, as `HeaderMap::get` finds it.
#[inline]
pub fn field<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a HeaderValue> {
    if headers.keys_len() > LINEAR_SEARCH_LIMIT {
        return headers.get(name);
    }
    headers.iter().find(|(candidate, _)| *candidate == name).map(|(_, value)| value)
}

/// Removes every header whose name is unwanted.
#[inline]
pub fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    // Most requests have no such header, and should not pay for collecting names.
    let Some(first) = headers.keys().position(&unwanted) else { return };

    let names: SmallVec<[HeaderName; 8]> =
        headers.keys().skip(first).filter(|name| unwanted(name)).cloned().collect();
    for name in names {
        headers.remove(name);
    }
}

/// Whether the content type is gRPC's. gRPC-Web carries its trailers in the body, so it counts as HTTP.
pub fn is_grpc(headers: &HeaderMap) -> bool {
    let Some(content_type) = field(headers, &CONTENT_TYPE) else { return false };
    let Some((start, rest)) = content_type.as_bytes().split_at_checked(GRPC_CONTENT_TYPE.len()) else {
        return false;
    };
    start.eq_ignore_ascii_case(GRPC_CONTENT_TYPE) && matches!(rest, [] | [b'+' | b';', ..])
}

/// A header's value as text. Bytes that are not UTF-8 are replaced.
pub fn header_text(value: &HeaderValue) -> Cow<'_, str> {
    lossy_text(value.as_bytes())
}
