//! A request as decisions see it, and the readers of its parts.

mod connection;
mod header;
mod host;
mod text;

use std::borrow::Cow;

use http::header::{COOKIE, HOST};
use http::{HeaderMap, Method, Uri, Version};

pub use self::connection::{Connection, PeerCertificate, Tls};
pub use self::header::{field, header_text, is_grpc, remove_where};
pub use self::host::{host_key, split_port};
pub(crate) use self::text::{byte_class, lossy_text};
pub use self::text::{form_decode, is_token};

/// The head of a request and its connection, borrowed for a decision.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub method: &'a Method,
    pub uri: &'a Uri,
    pub version: Version,
    pub headers: &'a HeaderMap,
    pub connection: &'a Connection,
    /// This process's name, if the request is a call that it makes.
    pub caller: Option<&'a str>,
}

impl<'a> Request<'a> {
    /// Borrows a head that has been split from its body.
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

    /// Borrows the head of a whole request.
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

    /// The target's authority or else the `Host` header. It is empty if there is neither.
    pub fn authority(&self) -> &'a str {
        match self.uri.authority() {
            Some(authority) => authority.as_str(),
            None => field(self.headers, &HOST).and_then(|host| host.to_str().ok()).unwrap_or_default(),
        }
    }

    /// The host as it was sent, without the port. An IPv6 address keeps its brackets.
    pub fn host(&self) -> &'a str {
        let (host, _) = split_port(self.authority());
        host
    }

    pub fn is_grpc(&self) -> bool {
        is_grpc(self.headers)
    }

    /// The form-decoded names and values of the query. A bad escape stays as it is written.
    pub fn query(&self) -> impl Iterator<Item = (Cow<'a, str>, Cow<'a, str>)> + use<'a> {
        self.raw_query().map(|(name, value)| (form_decode(name), form_decode(value)))
    }

    /// The names and values of the query, not decoded.
    pub(crate) fn raw_query(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        let query = self.uri.query().unwrap_or_default();
        query.split('&').filter(|pair| !pair.is_empty()).map(split_pair)
    }

    /// The form-decoded values of one query parameter.
    pub(crate) fn parameter<'n>(&self, name: &'n str) -> impl Iterator<Item = Cow<'a, str>> + use<'a, 'n> {
        self.raw_query()
            .filter(move |(candidate, _)| form_decode(candidate) == name)
            .map(|(_, value)| form_decode(value))
    }

    /// The names and values of the cookies on all `Cookie` lines, neither unquoted nor decoded.
    pub fn cookies(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        let lines = self.headers.get_all(COOKIE).into_iter();
        lines
            .flat_map(|line| line.as_bytes().split(|&byte| byte == b';'))
            .filter_map(|cookie| str::from_utf8(cookie.trim_ascii()).ok())
            .map(split_pair)
            .filter(|(name, _)| is_token(name.as_bytes()))
    }

    /// The values of a cookie as a Java server reads them. The name matches in any case, and quotes
    /// are removed.
    pub(crate) fn java_cookie<'n>(&self, name: &'n str) -> impl Iterator<Item = Cow<'a, str>> + use<'a, 'n> {
        self.cookies()
            .filter(move |(candidate, _)| candidate.eq_ignore_ascii_case(name))
            .map(|(_, value)| unquote(value).into())
    }
}

/// Splits `name=value`. Without an `=`, the value is empty.
#[inline]
fn split_pair(pair: &str) -> (&str, &str) {
    pair.split_once('=').unwrap_or((pair, ""))
}

#[inline]
fn unquote(value: &str) -> &str {
    value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(value)
}
