//! A request as decisions see it.

use std::borrow::Cow;
use std::net::IpAddr;

use http::header::{CONTENT_TYPE, COOKIE, HOST};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, Version};
use percent_encoding::percent_decode_str;

use crate::Text;

/// What is known of the connection that a request came on.
#[derive(Clone, Debug, Default)]
pub struct Connection {
    /// The other end of the socket.
    pub peer: Option<IpAddr>,
    /// The peer or, behind a trusted proxy, whom that proxy speaks for.
    pub client: Option<IpAddr>,
    /// Whether the peer is a trusted proxy.
    pub trusted: bool,
    /// The address that the peer dialled.
    pub local: Option<IpAddr>,
    pub local_port: Option<u16>,
    pub tls: Option<std::sync::Arc<Tls>>,
}

impl Connection {
    pub const UNKNOWN: &Self =
        &Self { peer: None, client: None, trusted: false, local: None, local_port: None, tls: None };
}

#[derive(Clone, Debug, Default)]
pub struct Tls {
    pub server_name: Text,
    /// The name of the authority that vouched for the client's certificate.
    pub client_ca: Option<Text>,
}

#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub method: &'a Method,
    pub uri: &'a Uri,
    pub version: Version,
    pub headers: &'a HeaderMap,
    pub connection: &'a Connection,
    /// On an outgoing call, this process's name.
    pub caller: Option<&'a str>,
}

impl<'a> Request<'a> {
    pub fn new(head: &'a http::request::Parts, connection: &'a Connection) -> Self {
        Self {
            method: &head.method,
            uri: &head.uri,
            version: head.version,
            headers: &head.headers,
            connection,
            caller: None,
        }
    }

    #[inline]
    pub fn of<B>(request: &'a http::Request<B>, connection: &'a Connection) -> Self {
        Self {
            method: request.method(),
            uri: request.uri(),
            version: request.version(),
            headers: request.headers(),
            connection,
            caller: None,
        }
    }

    /// The target's authority or else the `Host` header.
    pub fn authority(&self) -> &'a str {
        match self.uri.authority() {
            Some(authority) => authority.as_str(),
            None => field(self.headers, &HOST).and_then(|host| host.to_str().ok()).unwrap_or_default(),
        }
    }

    /// The host as it was sent; an IPv6 address keeps its brackets.
    pub fn host(&self) -> &'a str {
        split_port(self.authority()).0
    }

    pub fn is_grpc(&self) -> bool {
        is_grpc(self.headers)
    }

    /// The form-decoded pairs of the query. A bad escape stays as it is written.
    pub fn query(&self) -> impl Iterator<Item = (Cow<'a, str>, Cow<'a, str>)> + use<'a> {
        self.raw_query().map(|(key, value)| (form_decode(key), form_decode(value)))
    }

    pub(crate) fn raw_query(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        let pairs = self.uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
        pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")))
    }

    /// The cookies of all `Cookie` lines, neither unquoted nor decoded.
    pub fn cookies(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        let pieces = self
            .headers
            .get_all(COOKIE)
            .into_iter()
            .flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
        let pieces = pieces.filter_map(|piece| str::from_utf8(piece.trim_ascii()).ok());
        pieces
            .map(|piece| piece.split_once('=').unwrap_or((piece, "")))
            .filter(|(name, _)| is_token(name.as_bytes()))
    }

    /// The values of a cookie as a Java server reads them: the name in any case, quotes removed.
    pub(crate) fn java_cookie<'n>(&self, name: &'n str) -> impl Iterator<Item = Cow<'a, str>> + use<'a, 'n> {
        let unquote =
            |value: &'a str| value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(value);
        self.cookies()
            .filter(move |(own, _)| own.eq_ignore_ascii_case(name))
            .map(move |(_, value)| unquote(value).into())
    }

    pub(crate) fn parameter<'n>(&self, name: &'n str) -> impl Iterator<Item = Cow<'a, str>> + use<'a, 'n> {
        self.raw_query().filter(move |(key, _)| form_decode(key) == name).map(|(_, value)| form_decode(value))
    }
}

/// A header's first line. Comparing a few names is cheaper than hashing one.
#[inline]
pub fn field<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a HeaderValue> {
    if headers.keys_len() > 16 {
        return headers.get(name);
    }
    headers.iter().find(|(own, _)| *own == name).map(|(_, value)| value)
}

#[inline]
pub fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    // Collecting all names first would cost the many requests that have none.
    let Some(first) = headers.keys().position(&unwanted) else { return };
    for name in headers
        .keys()
        .skip(first)
        .filter(|name| unwanted(name))
        .cloned()
        .collect::<smallvec::SmallVec<[_; 8]>>()
    {
        headers.remove(name);
    }
}

/// gRPC proper. gRPC-Web carries its trailers in the body, so it is treated as HTTP.
pub fn is_grpc(headers: &HeaderMap) -> bool {
    let kind = field(headers, &CONTENT_TYPE).and_then(|kind| kind.as_bytes().split_at_checked(16));
    kind.is_some_and(|(start, rest)| {
        start.eq_ignore_ascii_case(b"application/grpc") && matches!(rest, [] | [b'+' | b';', ..])
    })
}

pub fn split_port(authority: &str) -> (&str, Option<&str>) {
    match authority.bytes().rposition(|byte| byte == b':' || byte == b']') {
        Some(at) if authority.as_bytes()[at] == b':' => (&authority[..at], Some(&authority[at + 1..])),
        _ => (authority, None),
    }
}

/// A host or service name as tables are keyed: lower case, without a final dot.
pub fn host_key(host: &str) -> Cow<'_, str> {
    let host = host.strip_suffix('.').unwrap_or(host);
    if host.bytes().any(|byte| byte.is_ascii_uppercase()) {
        host.to_ascii_lowercase().into()
    } else {
        host.into()
    }
}

pub fn header_text(value: &HeaderValue) -> Cow<'_, str> {
    // The lossy reader is several times slower on valid text.
    str::from_utf8(value.as_bytes()).map_or_else(|_| String::from_utf8_lossy(value.as_bytes()), Cow::from)
}

pub fn form_decode(text: &str) -> Cow<'_, str> {
    if !text.bytes().any(|byte| byte == b'+' || byte == b'%') {
        return text.into();
    }
    percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned().into()
}

pub fn is_token(text: &[u8]) -> bool {
    static TOKEN: [bool; 256] = byte_class(b"!#$%&'*+-.^_`|~");
    !text.is_empty() && text.iter().fold(true, |all, &byte| all & TOKEN[usize::from(byte)])
}

/// Which bytes are ASCII letters, digits or among `others`.
pub(crate) const fn byte_class(mut others: &[u8]) -> [bool; 256] {
    let mut class = [false; 256];
    let mut byte = 0;
    while byte < 128 {
        class[byte as usize] = u8::is_ascii_alphanumeric(&byte);
        byte += 1;
    }
    while let [other, rest @ ..] = others {
        class[*other as usize] = true;
        others = rest;
    }
    class
}
