//! What a proxy changes in a message's head (RFC 9110, section 7.6).

mod check;
mod forwarded;
mod hop_by_hop;
mod tokens;

use http::header::{CONNECTION, CONTENT_LENGTH, COOKIE, HOST, TE, TRAILER, UPGRADE, VIA};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Uri, Version};
use liveway_policy::request::{Connection, field, is_grpc};
use liveway_policy::{Reason, Refusal};
use smallvec::SmallVec;

pub(super) use self::check::{check, has_other_coding};
use self::forwarded::add_forwarded;
pub(super) use self::forwarded::is_forwarding;
pub(super) use self::hop_by_hop::strip_hop_by_hop;
use self::tokens::has_token;

/// Counts how often gateways have passed a request to one another.
pub(super) static HOPS: HeaderName = HeaderName::from_static("x-liveway-hops");

/// Room is reserved for this many more headers, because inserting into a full `HeaderMap` panics.
const ADDED_HEADERS: usize = 16;

/// Whether the request asks for an upgrade to WebSocket.
///
/// No other upgrade is passed on. After `h2c`, a client could send requests that no policy sees.
pub(super) fn wants_websocket<B>(request: &Request<B>) -> bool {
    request.version() == Version::HTTP_11
        && has_token(request.headers(), &UPGRADE, b"websocket")
        && has_token(request.headers(), &CONNECTION, b"upgrade")
}

/// Puts back the two hop-by-hop headers of an upgrade to WebSocket, in a request or in a response.
pub(super) fn ask_for_websocket(headers: &mut HeaderMap) {
    let _ = headers.try_insert(CONNECTION, HeaderValue::from_static("upgrade"));
    let _ = headers.try_insert(UPGRADE, HeaderValue::from_static("websocket"));
}

/// Turns a client's request into the one that is sent on: a path with `Host`, in HTTP/1.1 unless the
/// instance wants otherwise. Returns how many gateways have passed the request on before.
pub(super) fn prepare_request<B>(request: &mut Request<B>, connection: &Connection) -> Result<u32, Refusal> {
    let received_version = std::mem::replace(request.version_mut(), Version::HTTP_11);
    let authority = take_authority(request.uri_mut());

    let headers = request.headers_mut();
    // `TE` is hop-by-hop, so it must be read before it is stripped.
    let accepts_trailers = is_grpc(headers) || has_token(headers, &TE, b"trailers");
    strip_hop_by_hop(headers);
    let hops = take_hops(headers);

    if headers.try_reserve(ADDED_HEADERS).is_err() {
        return Err(Refusal::from(Reason::BadRequest).because("The request has too many headers."));
    }
    if accepts_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    if let Some(authority) = authority {
        headers.insert(HOST, authority);
    }
    if received_version == Version::HTTP_2 {
        join_cookies(headers);
        make_room_for_trailers(headers);
    }
    add_forwarded(headers, connection);
    headers.append(VIA, via(received_version));
    Ok(hops)
}

/// If the URI has an authority, leaves only its path and query, and returns the authority for `Host`.
#[inline]
fn take_authority(uri: &mut Uri) -> Option<HeaderValue> {
    let authority = HeaderValue::from_str(uri.authority()?.as_str()).ok()?;
    *uri = uri.path_and_query().cloned().map_or_else(Uri::default, Uri::from);
    Some(authority)
}

/// Removes [`HOPS`] and returns its count. A count that cannot be read is taken to be too high.
#[inline]
fn take_hops(headers: &mut HeaderMap) -> u32 {
    // Few requests have the header, and `field` finds that out faster than `remove` does.
    if field(headers, &HOPS).is_none() {
        return 0;
    }
    let count = headers.remove(&HOPS).and_then(|value| value.to_str().ok()?.parse().ok());
    count.unwrap_or(u32::MAX)
}

/// HTTP/2 may split `Cookie`, and HTTP/1.1 must have it in one line (RFC 9113, section 8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let joined = {
        let lines: SmallVec<[_; 8]> =
            headers.get_all(COOKIE).into_iter().map(HeaderValue::as_bytes).collect();
        if lines.len() <= 1 {
            return;
        }
        lines.join(&b"; "[..])
    };
    if let Ok(joined) = HeaderValue::from_bytes(&joined) {
        headers.insert(COOKIE, joined);
    }
}

/// An HTTP/2 message may have both a length and trailers. HTTP/1.1 can send trailers only without a length.
#[inline]
pub(super) fn make_room_for_trailers(headers: &mut HeaderMap) {
    if field(headers, &TRAILER).is_some() {
        headers.remove(CONTENT_LENGTH);
    }
}

/// This gateway's entry in `Via`.
#[inline]
fn via(received_version: Version) -> HeaderValue {
    match received_version {
        Version::HTTP_2 => const { HeaderValue::from_static("2 liveway") },
        Version::HTTP_10 => const { HeaderValue::from_static("1.0 liveway") },
        _ => const { HeaderValue::from_static("1.1 liveway") },
    }
}
