//! The responses that Liveway gives itself.

use std::time::Duration;

use bytes::{BufMut, Bytes};
use http::header::{CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version};
use liveway_policy::service::Degrade;
use liveway_policy::{Reason, Refusal};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::protocol::body::Body;

pub(crate) const REFUSAL: HeaderName = HeaderName::from_static("x-liveway-refusal");
const GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
const GRPC_MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
pub(crate) const PUSHBACK: HeaderName = HeaderName::from_static("grpc-retry-pushback-ms");
const GRPC: HeaderValue = HeaderValue::from_static("application/grpc");

pub(crate) fn grpc_status(fields: &HeaderMap) -> Option<u16> {
    const UNKNOWN: u16 = 2;
    Some(fields.get(GRPC_STATUS)?.to_str().ok().and_then(|code| code.parse().ok()).unwrap_or(UNKNOWN))
}

/// The fields that end a gRPC call with `code`.
pub(crate) fn grpc_fields(code: u16, refusal: &Refusal) -> HeaderMap {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
    let mut fields = HeaderMap::new();
    fields.insert(GRPC_STATUS, code.into());
    fields.insert(REFUSAL, HeaderValue::from_static(refusal.reason().as_str()));
    if let Ok(message) = utf8_percent_encode(refusal.to_string().trim(), ESCAPED).to_string().try_into() {
        fields.insert(GRPC_MESSAGE, message);
    }
    fields
}

/// A refusal as an HTTP response, or as a trailers-only gRPC one.
pub(crate) fn refuse(refusal: Refusal, grpc: bool) -> Response<Body> {
    let reason = refusal.reason();
    refuse_with(refusal, grpc, if grpc { reason.grpc_code() } else { reason.http_status().as_u16() })
}

/// A refusal with its own status or gRPC code, which is replaced if it is none.
pub(crate) fn refuse_with(refusal: Refusal, grpc: bool, code: u16) -> Response<Body> {
    let (reason, mut response) = (refusal.reason(), Response::new(Body::empty()));
    if grpc {
        *response.headers_mut() =
            grpc_fields(if (1..=16).contains(&code) { code } else { reason.grpc_code() }, &refusal);
        response.headers_mut().insert(CONTENT_TYPE, GRPC);
    } else {
        let status = StatusCode::from_u16(code).ok().filter(|_| (200..600).contains(&code));
        *response.status_mut() = status.unwrap_or(reason.http_status());
        *response.body_mut() = format!("{refusal}\n").into();
        response.headers_mut().extend([
            (REFUSAL, HeaderValue::from_static(reason.as_str())),
            (CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8")),
            (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        ]);
    }
    if let Some(wait) = refusal.retry_after() {
        let (name, unit) =
            if grpc { (PUSHBACK, Duration::from_millis(1)) } else { (RETRY_AFTER, Duration::from_secs(1)) };
        let units = wait.as_nanos().div_ceil(unit.as_nanos()).clamp(1, i32::MAX as u128);
        response.headers_mut().insert(name, (units as u32).into());
    }
    response.extensions_mut().insert(refusal);
    response
}

/// A successful gRPC response with one message.
fn grpc_success(message: &[u8], mut trailers: HeaderMap) -> Response<Body> {
    let mut data = vec![0];
    data.put_u32(message.len() as u32);
    data.put_slice(message);
    let _ = trailers.try_insert(GRPC_STATUS, 0.into());
    let mut response = Response::new(Body::with_trailers(Bytes::from(data), trailers));
    response.headers_mut().insert(CONTENT_TYPE, GRPC);
    response
}

/// What an open breaker answers in place of the service. A gRPC call gets `message`.
pub(crate) fn degraded(degrade: &Degrade, message: Option<&[u8]>) -> Response<Body> {
    let mut response = match message {
        Some(message) => grpc_success(message, degrade.attributes.clone()),
        None => {
            let mut response = Response::new(degrade.body.clone().into());
            *response.status_mut() = degrade.status;
            *response.headers_mut() = degrade.attributes.clone();
            if !degrade.attributes.contains_key(CONTENT_TYPE) {
                let _ = response.headers_mut().try_insert(CONTENT_TYPE, degrade.content_type.clone());
            }
            response
        }
    };
    response.extensions_mut().insert(Refusal::from(Reason::CircuitOpen));
    response
}

/// What `failsafe` answers in place of a refusal.
pub(crate) fn empty_success(refusal: Refusal, grpc: bool) -> Response<Body> {
    let mut response = if grpc { grpc_success(&[], HeaderMap::new()) } else { Response::default() };
    response.extensions_mut().insert(refusal);
    response
}

/// Whether the response to a request must have no body, and hyper would send it all the same.
pub(crate) fn is_bodiless<B>(request: &Request<B>) -> bool {
    request.method() == Method::HEAD && request.version() == Version::HTTP_2
}

pub(crate) fn to_method(response: Response<Body>, bodiless: bool) -> Response<Body> {
    if bodiless { response.map(|_| Body::empty()) } else { response }
}
