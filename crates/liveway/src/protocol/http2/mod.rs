//! HTTP/2 messages on the streams of the `h2` crate, for the transport and for the gateway's listener.

mod frames;
mod receive;
mod send;

use http::header::{CONNECTION, CONTENT_LENGTH, TE, TRAILER, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName};
use liveway_policy::request::{field, remove_where};

pub(crate) use self::frames::{Event, FrameScanner};
pub(crate) use self::receive::receive_body;
pub(crate) use self::send::{SendControl, send_body};

/// The largest window that HTTP/2 has. With it for the connection, only the streams' own windows hold a
/// sender back, and an unread stream cannot stop the others.
pub(crate) const CONNECTION_WINDOW_BYTES: u32 = (1 << 31) - 1;

/// h2 closes a connection on which too many small frames lie unread. [`receive_body`] reads and joins them as
/// they come, so that limit could only be reached by a burst, and is lifted.
pub(crate) const SMALL_FRAME_BUDGET: usize = usize::MAX;

/// Removes the fields that HTTP/2 forbids (RFC 9113, section 8.2.2). `TE` may only say `trailers`.
pub(crate) fn remove_connection_fields(fields: &mut HeaderMap) {
    if field(fields, &CONNECTION).is_some() {
        let lines = fields.get_all(CONNECTION).into_iter();
        let tokens = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
        let named: Vec<_> =
            tokens.filter_map(|token| HeaderName::from_bytes(token.trim_ascii()).ok()).collect();
        remove_where(fields, |name| named.contains(name));
    }

    let has_other_te =
        field(fields, &TE).is_some() && fields.get_all(TE).iter().any(|value| value != "trailers");
    remove_where(fields, |name| {
        [CONNECTION, TRANSFER_ENCODING, UPGRADE].contains(name)
            || matches!(name.as_str(), "keep-alive" | "proxy-connection")
            || (has_other_te && name == TE)
    });
}

/// States a body's length in its message's head, unless the head has one.
pub(crate) fn state_length(headers: &mut HeaderMap, length: u64) {
    if field(headers, &CONTENT_LENGTH).is_none() {
        let _ = headers.try_insert(CONTENT_LENGTH, length.into());
    }
}

/// The length that a head states for its body, unless it announces trailers too. With an exact length,
/// HTTP/1.1 would have no place for those.
pub(crate) fn stated_length(headers: &HeaderMap) -> Option<u64> {
    let length = field(headers, &CONTENT_LENGTH)?.to_str().ok()?.parse().ok()?;
    field(headers, &TRAILER).is_none().then_some(length)
}
