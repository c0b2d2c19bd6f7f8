//! What a proxy changes in a message's head (RFC 9110, section 7.6).

use std::cell::RefCell;
use std::net::IpAddr;

use http::header::{
    CONNECTION, FORWARDED, HOST, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, TE, TRANSFER_ENCODING, UPGRADE, VIA,
};
use http::uri::Authority;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri, Version};
use liveway_policy::request::{Connection, field, is_grpc, remove_where, split_port};
use liveway_policy::{Reason, Refusal, Text};
use smallvec::SmallVec;

static FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static ASKED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
/// Counts how often gateways have passed a request to one another.
pub(super) static HOPS: HeaderName = HeaderName::from_static("x-liveway-hops");

fn tokens<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    headers
        .get_all(name)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
}

#[inline]
fn has_token(headers: &HeaderMap, name: &HeaderName, test: impl Fn(&[u8]) -> bool) -> bool {
    field(headers, name).is_some() && tokens(headers, name).any(test)
}

/// Removes the fields that speak of one connection, and those that `Connection` names.
pub(super) fn strip_hop_by_hop(headers: &mut HeaderMap) {
    static FIXED: [HeaderName; 6] =
        [CONNECTION, TE, TRANSFER_ENCODING, UPGRADE, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION];
    let is_fixed = |name: &HeaderName| {
        FIXED.contains(name) || matches!(name.as_str(), "keep-alive" | "proxy-connection")
    };
    let mut unwanted = SmallVec::<[HeaderName; 4]>::new();
    for (name, line) in headers.iter().filter(|(name, _)| is_fixed(name)) {
        unwanted.push(name.clone());
        if name == TRANSFER_ENCODING {
            // A message with both is framed by its encoding, so its length would be wrong on the next hop.
            unwanted.push(http::header::CONTENT_LENGTH);
        } else if name == CONNECTION && line != "keep-alive" {
            let named = line
                .as_bytes()
                .split(|&byte| byte == b',')
                .filter_map(|token| HeaderName::from_bytes(token.trim_ascii()).ok());
            unwanted.extend(named.filter(|name| name != HOST));
        }
    }
    unwanted.iter().for_each(|name| drop(headers.remove(name)));
}

/// The coding would not be undone, and its name would not be passed on.
pub(super) fn has_other_coding(headers: &HeaderMap) -> bool {
    has_token(headers, &TRANSFER_ENCODING, |coding| !coding.eq_ignore_ascii_case(b"chunked"))
}

/// Refuses what a server must not guess at (RFC 9112, sections 3.2 and 6.1), and tunnels.
pub(super) fn check<B>(head: &Request<B>) -> Result<(), Refusal> {
    let mut hosts = head.headers().get_all(HOST).into_iter();
    let is_host = |host: &str| {
        !host.contains('@')
            && split_port(host).1.is_none_or(|port| port.bytes().all(|byte| byte.is_ascii_digit()))
    };
    let is_whole =
        |host: &HeaderValue| host.to_str().is_ok_and(is_host) && Authority::try_from(host.as_bytes()).is_ok();
    let (uri, options) = (head.uri(), head.method() == Method::OPTIONS);
    let cause = match (uri.authority(), hosts.next(), hosts.next()) {
        _ if head.method() == Method::CONNECT => "The gateway does not tunnel.",
        (_, _, Some(_)) | (None, None, _) => "The request must name one host.",
        (Some(authority), ..) if !is_host(authority.as_str()) => "The request's host is malformed.",
        (None, Some(host), _) if !is_whole(host) => "The request's host is malformed.",
        _ if !(uri.path().starts_with('/') || options && uri.path() == "*") => {
            "The request's target is not a path."
        }
        _ if has_other_coding(head.headers()) => "Only the chunked transfer coding is supported.",
        _ => return Ok(()),
    };
    Err(Refusal::from(Reason::BadRequest).because(cause))
}

/// Only WebSocket is upgraded to: after `h2c`, a client could send requests that no policy sees.
pub(super) fn wants_websocket<B>(head: &Request<B>) -> bool {
    let has = |name, token: &[u8]| has_token(head.headers(), name, |own| own.eq_ignore_ascii_case(token));
    head.version() == Version::HTTP_11 && has(&UPGRADE, b"websocket") && has(&CONNECTION, b"upgrade")
}

pub(super) fn ask_for_websocket(headers: &mut HeaderMap) {
    let _ = headers.try_insert(CONNECTION, HeaderValue::from_static("upgrade"));
    let _ = headers.try_insert(UPGRADE, HeaderValue::from_static("websocket"));
}

/// Turns a client's request into the one that is sent on: a path with `Host`, in HTTP/1.1 unless the
/// instance wants otherwise. Returns how many gateways have passed it on before.
pub(super) fn prepare<B>(request: &mut Request<B>, connection: &Connection) -> Result<u32, Refusal> {
    let version = std::mem::replace(request.version_mut(), Version::HTTP_11);
    let authority =
        request.uri().authority().and_then(|authority| HeaderValue::from_str(authority.as_str()).ok());
    if authority.is_some() {
        *request.uri_mut() = request.uri().path_and_query().cloned().map_or_else(Uri::default, Uri::from);
    }
    let (headers, full) = (request.headers_mut(), |_| {
        Refusal::from(Reason::BadRequest).because("The request has too many headers.")
    });
    let trailers =
        is_grpc(headers) || has_token(headers, &TE, |token| token.eq_ignore_ascii_case(b"trailers"));
    strip_hop_by_hop(headers);
    let hops = field(headers, &HOPS).is_some().then(|| headers.remove(&HOPS)).flatten();
    let hops =
        hops.map_or(0, |hops| hops.to_str().ok().and_then(|hops| hops.parse().ok()).unwrap_or(u32::MAX));
    headers.try_reserve(16).map_err(full)?;
    if trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    if let Some(host) = authority {
        headers.insert(HOST, host);
    }
    if version == Version::HTTP_2 {
        join_cookies(headers);
    }
    add_forwarded(headers, connection);
    let received = match version {
        Version::HTTP_2 => const { HeaderValue::from_static("2 liveway") },
        Version::HTTP_10 => const { HeaderValue::from_static("1.0 liveway") },
        _ => const { HeaderValue::from_static("1.1 liveway") },
    };
    headers.append(VIA, received);
    Ok(hops)
}

pub(super) fn is_forwarding(name: &HeaderName) -> bool {
    name == FORWARDED || name.as_str().starts_with("x-forwarded-") || name.as_str() == "x-real-ip"
}

/// Formatting an address costs as much as routing a request, and a client sends many.
fn text_of(address: IpAddr) -> Option<HeaderValue> {
    thread_local!(static RECENT: RefCell<[Option<(IpAddr, HeaderValue)>; 256]> = const { RefCell::new([const { None }; 256]) });
    let last = match address {
        IpAddr::V4(address) => address.octets()[3],
        IpAddr::V6(address) => address.octets()[15],
    };
    RECENT.with_borrow_mut(|recent| {
        let slot = &mut recent[usize::from(last)];
        if slot.as_ref().is_none_or(|(known, _)| *known != address) {
            *slot = Some((address, address.to_string().try_into().ok()?));
        }
        slot.as_ref().map(|(_, text)| text.clone())
    })
}

fn add_forwarded(headers: &mut HeaderMap, connection: &Connection) {
    let mut chain = Text::default();
    if connection.trusted {
        tokens(headers, &FOR)
            .filter_map(|entry| str::from_utf8(entry).ok())
            .for_each(|earlier| chain.extend([earlier, ", "]));
    } else {
        remove_where(headers, is_forwarding);
    }
    if let Some(peer) = connection.peer.and_then(text_of) {
        let whole = if chain.is_empty() {
            Ok(peer)
        } else {
            HeaderValue::from_bytes(&[chain.as_bytes(), peer.as_bytes()].concat())
        };
        whole.into_iter().for_each(|whole| drop(headers.insert(&FOR, whole)));
    }
    headers.entry(&PROTO).or_insert(if connection.tls.is_some() {
        const { HeaderValue::from_static("https") }
    } else {
        const { HeaderValue::from_static("http") }
    });
    if let Some(host) = field(headers, &HOST).cloned() {
        headers.entry(&ASKED_HOST).or_insert(host);
    }
}

/// HTTP/2 may split `Cookie`, and HTTP/1.1 must have it in one line (RFC 9113, section 8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let lines: SmallVec<[_; 8]> =
        headers.get_all(http::header::COOKIE).into_iter().map(HeaderValue::as_bytes).collect();
    let joined = (lines.len() > 1).then(|| HeaderValue::from_bytes(&lines.join(&b"; "[..])));
    drop(lines);
    if let Some(Ok(joined)) = joined {
        headers.insert(http::header::COOKIE, joined);
    }
}
