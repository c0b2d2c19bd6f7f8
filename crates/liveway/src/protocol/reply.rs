//! The responses that Liveway gives itself.

use std::time::Duration;

use bytes::{BufMut, Bytes};
use http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version};
use liveway_policy::service::Degrade;
use liveway_policy::{Reason, Refusal};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::body::Body;
use super::grpc;

const REFUSAL: HeaderName = HeaderName::from_static("x-liveway-refusal");

/// A refusal as an HTTP response, or as a trailers-only gRPC one.
pub(crate) fn refuse(refusal: Refusal, is_grpc: bool) -> Response<Body> {
    refuse_with(refusal, is_grpc, None)
}

/// A refusal with an HTTP status or a gRPC code of its own. A `code` that is not valid is ignored.
pub(crate) fn refuse_with(refusal: Refusal, is_grpc: bool, code: Option<u16>) -> Response<Body> {
    let mut response = if is_grpc { grpc_refusal(&refusal, code) } else { http_refusal(&refusal, code) };
    response.extensions_mut().insert(refusal);
    response
}

fn http_refusal(refusal: &Refusal, status: Option<u16>) -> Response<Body> {
    let reason = refusal.reason();
    let status = status.filter(|status| (200..600).contains(status));
    let status = status.and_then(|status| StatusCode::from_u16(status).ok());

    let mut response = Response::new(Body::from(format!("{refusal}\n")));
    *response.status_mut() = status.unwrap_or(reason.http_status());
    response.headers_mut().extend([
        (REFUSAL, HeaderValue::from_static(reason.as_str())),
        (CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8")),
        (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
    ]);
    if let Some(wait) = refusal.retry_after() {
        response.headers_mut().insert(RETRY_AFTER, rounded_up(wait, Duration::from_secs(1)));
    }
    if let Some(challenge) = refusal.challenge() {
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static(challenge));
    }
    response
}

fn grpc_refusal(refusal: &Refusal, code: Option<u16>) -> Response<Body> {
    let code = code.filter(|&code| grpc::is_error_code(code)).unwrap_or(refusal.reason().grpc_code());

    let mut response = Response::new(Body::empty());
    *response.headers_mut() = grpc_fields(code, refusal);
    response.headers_mut().insert(CONTENT_TYPE, grpc::CONTENT_TYPE);
    if let Some(wait) = refusal.retry_after() {
        response.headers_mut().insert(grpc::PUSHBACK, rounded_up(wait, Duration::from_millis(1)));
    }
    response
}

/// A wait in whole units: at least one, and no more than gRPC can read.
fn rounded_up(wait: Duration, unit: Duration) -> HeaderValue {
    let units = wait.as_nanos().div_ceil(unit.as_nanos()).clamp(1, i32::MAX as u128);
    HeaderValue::from(units as u32)
}

/// The trailers that end a gRPC call whose response has already begun. `code` replaces the reason's own.
pub(crate) fn grpc_trailers(reason: Reason, code: Option<u16>) -> HeaderMap {
    grpc_fields(code.unwrap_or(reason.grpc_code()), &reason.into())
}

fn grpc_fields(code: u16, refusal: &Refusal) -> HeaderMap {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

    let mut fields = HeaderMap::new();
    fields.insert(grpc::STATUS, code.into());
    fields.insert(REFUSAL, HeaderValue::from_static(refusal.reason().as_str()));
    let message = utf8_percent_encode(refusal.to_string().trim(), ESCAPED).to_string();
    if let Ok(message) = message.try_into() {
        fields.insert(grpc::MESSAGE, message);
    }
    fields
}

/// Whether headers or trailers say that the deadline has passed, in gRPC's way or in ours.
pub(crate) fn says_deadline_exceeded(fields: &HeaderMap) -> bool {
    grpc::status(fields) == Some(grpc::DEADLINE_EXCEEDED)
        || fields.get(REFUSAL).is_some_and(|reason| reason == Reason::DeadlineExceeded.as_str())
}

/// The reason of the refusal that headers or trailers state, whichever process has made it.
pub(crate) fn stated_reason(fields: &HeaderMap) -> Option<Reason> {
    let stated = fields.get(REFUSAL)?;
    Reason::ALL.iter().copied().find(|reason| stated == reason.as_str())
}

/// The reason why a response is a refusal or stands in for one, whichever process has made it.
pub(crate) fn reason_for<B>(response: &Response<B>) -> Option<Reason> {
    response.extensions().get().map(Refusal::reason).or_else(|| stated_reason(response.headers()))
}

/// A successful gRPC response with one message.
fn grpc_success(message: &[u8], mut trailers: HeaderMap) -> Response<Body> {
    const UNCOMPRESSED: u8 = 0;

    let mut data = vec![UNCOMPRESSED];
    data.put_u32(message.len() as u32);
    data.put_slice(message);
    let _ = trailers.try_insert(grpc::STATUS, grpc::OK.into());

    let mut response = Response::new(Body::with_trailers(Bytes::from(data), trailers));
    response.headers_mut().insert(CONTENT_TYPE, grpc::CONTENT_TYPE);
    response
}

/// What an open breaker answers to an HTTP call in place of the service.
pub(crate) fn degraded_http(degrade: &Degrade) -> Response<Body> {
    let mut response = Response::new(degrade.body.clone().into());
    *response.status_mut() = degrade.status;
    *response.headers_mut() = degrade.attributes.clone();
    if !degrade.attributes.contains_key(CONTENT_TYPE) {
        let _ = response.headers_mut().try_insert(CONTENT_TYPE, degrade.content_type.clone());
    }
    response.extensions_mut().insert(Refusal::from(Reason::CircuitOpen));
    response
}

/// What an open breaker answers to a gRPC call in place of the service.
pub(crate) fn degraded_grpc(degrade: &Degrade, message: &[u8]) -> Response<Body> {
    let mut response = grpc_success(message, degrade.attributes.clone());
    response.extensions_mut().insert(Refusal::from(Reason::CircuitOpen));
    response
}

/// What `failsafe` answers in place of a refusal.
pub(crate) fn empty_success(refusal: Refusal, is_grpc: bool) -> Response<Body> {
    let mut response = if is_grpc { grpc_success(&[], HeaderMap::new()) } else { Response::default() };
    response.extensions_mut().insert(refusal);
    response
}

/// Whether the response to a request must have no body, and hyper would send it all the same.
pub(crate) fn is_bodiless<B>(request: &Request<B>) -> bool {
    request.method() == Method::HEAD && request.version() == Version::HTTP_2
}

/// The response without its body, if its request [is bodiless](is_bodiless).
pub(crate) fn to_method(response: Response<Body>, is_bodiless: bool) -> Response<Body> {
    if is_bodiless { response.map(|_| Body::empty()) } else { response }
}
