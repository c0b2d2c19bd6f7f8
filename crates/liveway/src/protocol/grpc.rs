//! gRPC's status codes, and the fields that carry them.

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

pub(crate) const CONTENT_TYPE: HeaderValue = HeaderValue::from_static("application/grpc");
pub(crate) const STATUS: HeaderName = HeaderName::from_static("grpc-status");
pub(crate) const MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
/// How long a server wants its caller to wait before a retry.
pub(crate) const PUSHBACK: HeaderName = HeaderName::from_static("grpc-retry-pushback-ms");
/// How many earlier attempts of a call may have reached a server.
pub(crate) const PREVIOUS_ATTEMPTS: HeaderName = HeaderName::from_static("grpc-previous-rpc-attempts");

pub(crate) const OK: u16 = 0;
pub(crate) const CANCELLED: u16 = 1;
pub(crate) const UNKNOWN: u16 = 2;
pub(crate) const DEADLINE_EXCEEDED: u16 = 4;
pub(crate) const PERMISSION_DENIED: u16 = 7;
pub(crate) const RESOURCE_EXHAUSTED: u16 = 8;
pub(crate) const UNIMPLEMENTED: u16 = 12;
pub(crate) const INTERNAL: u16 = 13;
pub(crate) const UNAVAILABLE: u16 = 14;
pub(crate) const DATA_LOSS: u16 = 15;
pub(crate) const UNAUTHENTICATED: u16 = 16;

/// The status in headers or trailers. One that is no number is `UNKNOWN`.
pub(crate) fn status(fields: &HeaderMap) -> Option<u16> {
    let text = fields.get(STATUS)?.to_str().unwrap_or_default();
    Some(text.parse().unwrap_or(UNKNOWN))
}

/// The code's name in gRPC's specification. A code that it does not define is `UNKNOWN`.
pub(crate) fn code_name(code: u16) -> &'static str {
    const NAMES: [&str; 17] = [
        "OK",
        "CANCELLED",
        "UNKNOWN",
        "INVALID_ARGUMENT",
        "DEADLINE_EXCEEDED",
        "NOT_FOUND",
        "ALREADY_EXISTS",
        "PERMISSION_DENIED",
        "RESOURCE_EXHAUSTED",
        "FAILED_PRECONDITION",
        "ABORTED",
        "OUT_OF_RANGE",
        "UNIMPLEMENTED",
        "INTERNAL",
        "UNAVAILABLE",
        "DATA_LOSS",
        "UNAUTHENTICATED",
    ];
    NAMES.get(usize::from(code)).unwrap_or(&NAMES[usize::from(UNKNOWN)])
}

/// Whether this is one of gRPC's codes, other than `OK`.
pub(crate) fn is_error_code(code: u16) -> bool {
    (CANCELLED..=UNAUTHENTICATED).contains(&code)
}

/// Whether the code says that the server is in trouble, and not that the call was wrong.
pub(crate) fn is_server_failure(code: u16) -> bool {
    matches!(code, UNKNOWN | DEADLINE_EXCEEDED | RESOURCE_EXHAUSTED | INTERNAL | UNAVAILABLE | DATA_LOSS)
}

/// The code that a gRPC client makes of a response with no `grpc-status`.
pub(crate) fn implied_code(status: StatusCode) -> u16 {
    match status.as_u16() {
        400 => INTERNAL,
        401 => UNAUTHENTICATED,
        403 => PERMISSION_DENIED,
        404 => UNIMPLEMENTED,
        429 | 502 | 503 | 504 => UNAVAILABLE,
        _ => UNKNOWN,
    }
}

/// A tonic server reports its own timer as `CANCELLED`. This makes that `DEADLINE_EXCEEDED`.
pub(crate) fn correct_tonic_timeout(headers: &mut HeaderMap) {
    let is_timeout = status(headers) == Some(CANCELLED)
        && headers.get(MESSAGE).is_some_and(|message| message == "Timeout%20expired");
    if is_timeout {
        let _ = headers.try_insert(STATUS, DEADLINE_EXCEEDED.into());
    }
}
