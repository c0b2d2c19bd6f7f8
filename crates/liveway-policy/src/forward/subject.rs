//! The values of a request that a primitive can test, read as BFE reads them.

use std::borrow::Cow;

use http::header::HOST;
use http::{HeaderName, Version};
use percent_encoding::percent_decode_str;

use crate::Text;
use crate::request::{Request, split_port};

/// Bytes from a request. They are owned only if they had to be decoded or formatted.
type Bytes<'a> = Cow<'a, [u8]>;

/// One value of a request or of its connection.
#[derive(Debug)]
pub(super) enum Subject {
    /// The host, without a port.
    Host,
    /// The port in the request's authority, or else the default port of the connection's scheme.
    Port,
    Method,
    /// The percent-decoded path.
    Path,
    /// The path and the query as they were sent.
    Target,
    /// The first query parameter with this name.
    Query(Text),
    /// The first line of this header. `None` stands for an invalid name, which no request has.
    Header(Option<HeaderName>),
    /// The first cookie with this name.
    Cookie(Text),
    /// The client's IP address, as text.
    ClientAddress,
    /// BFE's name for the protocol, such as `h2` or `HTTP/1.1`.
    Protocol,
    /// The server name that the client sent in the TLS handshake.
    ServerName,
    /// The name of the authority that vouched for the client's certificate.
    ClientAuthority,
}

impl Subject {
    /// The subject's value in `request`.
    ///
    /// An absent header or query parameter reads as empty. Anything else that is absent reads as
    /// `None`, which matches nothing.
    #[inline]
    pub(super) fn read<'a>(&self, request: &Request<'a>) -> Option<Bytes<'a>> {
        let tls = request.connection.tls.as_deref();
        let borrowed = |text: &'a str| Cow::Borrowed(text.as_bytes());

        match self {
            Self::Host => Some(borrowed(request.host())),
            Self::Port => Some(borrowed(port(request))),
            Self::Method => Some(borrowed(request.method.as_str())),
            Self::Path => Some(percent_decode_str(request.uri.path()).into()),
            Self::Target => {
                Some(borrowed(request.uri.path_and_query().map_or("/", |target| target.as_str())))
            }
            Self::Query(name) => Some(query_value(request, name).unwrap_or_default()),
            Self::Header(Some(name)) => Some(header_value(request, name).into()),
            Self::Header(None) => Some(borrowed("")),
            Self::Cookie(name) => {
                let (_, value) = request.cookies().find(|(cookie, _)| cookie == name)?;
                Some(borrowed(value))
            }
            Self::ClientAddress => {
                let address = request.connection.client?.to_canonical();
                Some(address.to_string().into_bytes().into())
            }
            Self::Protocol => Some(borrowed(protocol(request))),
            Self::ServerName => {
                let name = tls?.server_name.as_str();
                if name.is_empty() { None } else { Some(borrowed(name)) }
            }
            Self::ClientAuthority => tls?.client_ca.as_deref().map(borrowed),
        }
    }
}

fn port<'a>(request: &Request<'a>) -> &'a str {
    let (_host, port) = split_port(request.authority());
    let default_port = if request.connection.tls.is_some() { "443" } else { "80" };
    port.unwrap_or(default_port)
}

fn protocol(request: &Request<'_>) -> &'static str {
    match (&request.connection.tls, request.version) {
        (Some(_), Version::HTTP_2) => "h2",
        (Some(_), _) => "https",
        (None, Version::HTTP_2) => "HTTP/2.0",
        (None, Version::HTTP_10) => "HTTP/1.0",
        (None, _) => "HTTP/1.1",
    }
}

/// The first line of a header, which is empty if the header is absent.
///
/// `Host` reads as the request's authority, because HTTP/2 sends no such header.
#[inline]
pub(super) fn header_value<'a>(request: &Request<'a>, name: &HeaderName) -> &'a [u8] {
    if name == HOST {
        request.authority().as_bytes()
    } else {
        request.headers.get(name).map_or(&[], |value| value.as_bytes())
    }
}

/// The decoded keys and values of the query. As in Go, a pair with a `;` or a bad escape is dropped.
pub(super) fn query_pairs<'a>(
    request: &Request<'a>,
) -> impl Iterator<Item = (Bytes<'a>, Bytes<'a>)> + use<'a> {
    request.raw_query().filter_map(|(key, value)| Some((decode_query_part(key)?, decode_query_part(value)?)))
}

fn query_value<'a>(request: &Request<'a>, name: &str) -> Option<Bytes<'a>> {
    query_pairs(request).find(|(key, _)| **key == *name.as_bytes()).map(|(_, value)| value)
}

/// Decodes a key or a value of the query. Returns `None` for one that Go refuses.
fn decode_query_part(text: &str) -> Option<Bytes<'_>> {
    if text.contains(';') || has_bad_escape(text) {
        return None;
    }

    if text.contains('+') {
        Some(percent_decode_str(&text.replace('+', " ")).collect())
    } else {
        Some(percent_decode_str(text).into())
    }
}

/// Whether some `%` is not followed by two hexadecimal digits.
fn has_bad_escape(text: &str) -> bool {
    text.split('%').skip(1).any(|after_percent| match after_percent.as_bytes() {
        [high, low, ..] => !high.is_ascii_hexdigit() || !low.is_ascii_hexdigit(),
        _ => true,
    })
}
