//! A breaker's `degradeConfig`: the answer that a caller gets while the breaker is open.

use std::ops::Range;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::Text;
use crate::diagnostic::{Place, Report};
use crate::format::resilience as written;
use crate::format::{Opt, Table};
use crate::space::header_name;

/// The statuses that a final response may have.
const FINAL_STATUSES: Range<u16> = 200..600;

/// The answer that is given in place of a call.
#[derive(Debug)]
pub struct Degrade {
    pub status: StatusCode,
    pub content_type: HeaderValue,
    /// The response headers, or the gRPC trailers.
    pub attributes: HeaderMap,
    pub body: Bytes,
}

impl Degrade {
    pub(super) fn compile(degrade: &written::Degrade, report: &mut Report) -> Self {
        let attributes = compile_attributes(&degrade.attributes, report);
        let status = compile_status(&degrade.status, report);
        let content_type = degrade.content_type.given().and_then(|text| header_value(text, &text.at, report));

        Self {
            status,
            content_type: content_type.unwrap_or(HeaderValue::from_static("application/json")),
            attributes,
            body: Bytes::copy_from_slice(degrade.body.text().as_bytes()),
        }
    }
}

fn compile_attributes(attributes: &Table<Text>, report: &mut Report) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (key, text) in attributes.0.iter() {
        if key.is_empty() || text.is_empty() {
            continue;
        }

        let name = header_name(key, report);
        let value = header_value(text, &key.at, report);
        let (Some(name), Some(value)) = (name, value) else { continue };

        // The HTTP stack frames the message, so a policy may not.
        if [CONTENT_LENGTH, TRANSFER_ENCODING, CONNECTION].contains(&name) {
            warn_not_sent(key, &key.at, report);
            continue;
        }

        let is_full = headers.try_insert(name, value).is_err();
        if is_full {
            warn_not_sent(key, &key.at, report);
        }
    }
    headers
}

fn warn_not_sent(header: &str, at: &Place, report: &mut Report) {
    report.warn("no-effect", at, format_args!("the header `{header}` is not sent"), "remove it");
}

/// A `responseCode` that is absent or 0 means 200. An invalid one means 500, with a warning.
fn compile_status(field: &Opt<i32>, report: &mut Report) -> StatusCode {
    let Some(written) = field.as_ref().filter(|status| status.value != 0) else { return StatusCode::OK };

    if let Ok(code) = u16::try_from(written.value)
        && FINAL_STATUSES.contains(&code)
        && let Ok(status) = StatusCode::from_u16(code)
    {
        return status;
    }

    let message = format_args!("{} is not an HTTP status, so 500 is sent", written.value);
    report.warn("unknown-value", &written.at, message, "write 200 to 599");
    StatusCode::INTERNAL_SERVER_ERROR
}

/// Parses a header value, and reports an error if it is not one.
fn header_value(text: &str, at: &Place, report: &mut Report) -> Option<HeaderValue> {
    let parsed = HeaderValue::from_str(text).ok();
    if parsed.is_none() {
        let message = format_args!("`{text}` is not a header value");
        report.error("bad-header", at, message, "remove its control characters");
    }
    parsed
}
