//! The messages that the gateway will not pass on.

use http::header::{HOST, TRANSFER_ENCODING};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, Method, Request};
use liveway_policy::request::split_port;
use liveway_policy::{Reason, Refusal};

use super::tokens::any_token;

/// Refuses tunnels, and requests that a server must not guess at (RFC 9112, sections 3.2 and 6.1).
pub(crate) fn check<B>(request: &Request<B>) -> Result<(), Refusal> {
    if request.method() == Method::CONNECT {
        return Err(bad_request("The gateway does not tunnel."));
    }
    check_host(request)?;

    let path = request.uri().path();
    let is_about_the_server = request.method() == Method::OPTIONS && path == "*";
    if !path.starts_with('/') && !is_about_the_server {
        return Err(bad_request("The request's target is not a path."));
    }

    if has_other_coding(request.headers()) {
        return Err(bad_request("Only the chunked transfer coding is supported."));
    }
    Ok(())
}

/// Whether a message has a transfer coding other than `chunked`. The gateway would not undo that coding, and
/// would not pass its name on either.
pub(crate) fn has_other_coding(headers: &HeaderMap) -> bool {
    any_token(headers, &TRANSFER_ENCODING, |coding| !coding.eq_ignore_ascii_case(b"chunked"))
}

/// The host is the URI's authority or, if the URI has none, the `Host` header.
fn check_host<B>(request: &Request<B>) -> Result<(), Refusal> {
    let mut lines = request.headers().get_all(HOST).into_iter();
    let first_line = lines.next();
    let second_line = lines.next();

    let is_well_formed = match (request.uri().authority(), first_line, second_line) {
        (Some(authority), _, None) => is_host_and_port(authority.as_str()),
        (None, Some(line), None) => is_host_header(line),
        _ => return Err(bad_request("The request must name one host.")),
    };
    if is_well_formed { Ok(()) } else { Err(bad_request("The request's host is malformed.")) }
}

fn is_host_header(line: &HeaderValue) -> bool {
    line.to_str().is_ok_and(is_host_and_port) && Authority::try_from(line.as_bytes()).is_ok()
}

/// Whether an authority has no user, and nothing but digits in its port.
fn is_host_and_port(authority: &str) -> bool {
    let (_, port) = split_port(authority);
    !authority.contains('@') && port.is_none_or(|port| port.bytes().all(|byte| byte.is_ascii_digit()))
}

fn bad_request(cause: &str) -> Refusal {
    Refusal::from(Reason::BadRequest).because(cause)
}
