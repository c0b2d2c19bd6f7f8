//! The request that is to be explained.

use std::sync::Arc;

use http::Uri;
use http::header::HOST;
use http::request::Parts;
use http::uri::Authority;
use serde_json::Value as Json;

use crate::request::{Connection, PeerCertificate, Request, Tls};

/// A request to explain, as it would arrive at a gateway.
#[derive(Clone, Debug)]
pub struct Question {
    pub(super) head: Parts,
    connection: Connection,
}

impl Question {
    /// The request that a client at the IP address `client` would send to `url`.
    ///
    /// An error is a message for the user.
    pub fn new<'a>(
        url: &str,
        method: &str,
        headers: impl IntoIterator<Item = (&'a str, &'a str)>,
        client: Option<&str>,
    ) -> Result<Self, String> {
        let uri: Uri = url.parse().map_err(|error| format!("{url:?} is not a URL: {error}"))?;
        let (Some(authority), Some("http" | "https")) = (uri.authority(), uri.scheme_str()) else {
            return Err(format!("{url:?} is not a URL: it must start with http:// or https://"));
        };

        let head = request_head(&uri, authority, method, headers)?;
        let connection = connection(&uri, authority, client)?;
        Ok(Self { head, connection })
    }

    /// The same from a client whose certificate has these names. One that starts with `spiffe://` is its SPIFFE id.
    /// With no names, the client shows no certificate.
    #[must_use]
    pub fn with_peer_names(mut self, names: &[String]) -> Self {
        if names.is_empty() {
            return self;
        }

        let (ids, names): (Vec<_>, Vec<_>) = names.iter().partition(|name| name.starts_with("spiffe://"));
        let certificate = PeerCertificate {
            names: names.into_iter().map(|name| name.to_ascii_lowercase().into()).collect(),
            spiffe_id: ids.first().map(|id| id.as_str().into()),
        };
        Arc::make_mut(self.connection.tls.get_or_insert_default()).peer_certificate = Some(certificate);
        self
    }

    /// Reads `{url, method?, headers?: [[name, value]], client_ip?, peer_names?}`.
    pub fn from_json(line: &Json) -> Result<Self, String> {
        let text = |field: &str| match &line[field] {
            Json::Null => Ok(None),
            Json::String(text) => Ok(Some(text.as_str())),
            _ => Err(format!("`{field}` is not text")),
        };

        let headers: Option<Vec<(String, String)>> = serde_json::from_value(line["headers"].clone())
            .map_err(|_| "`headers` is not a list of [name, value] pairs")?;
        let url = text("url")?.ok_or("`url` is missing")?;
        let method = text("method")?.unwrap_or("GET");
        let client = text("client_ip")?;
        let peer_names: Option<Vec<String>> = serde_json::from_value(line["peer_names"].clone())
            .map_err(|_| "`peer_names` is not a list of texts")?;

        let headers = headers.iter().flatten().map(|(name, value)| (name.as_str(), value.as_str()));
        Ok(Self::new(url, method, headers, client)?.with_peer_names(&peer_names.unwrap_or_default()))
    }

    /// The request as decisions see it.
    pub fn request(&self) -> Request<'_> {
        Request::new(&self.head, &self.connection)
    }
}

/// A head as HTTP/1.1 sends it: the target is the path and query, and the host is in the `Host` header.
fn request_head<'a>(
    uri: &Uri,
    authority: &Authority,
    method: &str,
    headers: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> Result<Parts, String> {
    let target = match uri.query() {
        Some(query) => format!("{}?{query}", uri.path()),
        None => uri.path().to_owned(),
    };

    let mut builder = http::Request::builder().method(method).uri(target);
    for (name, value) in headers {
        builder = builder.header(name.trim(), value.trim_matches([' ', '\t']).as_bytes());
    }
    let request = builder.body(()).map_err(|error| format!("not a request: {error}"))?;

    let (mut head, ()) = request.into_parts();
    if !head.headers.contains_key(HOST) {
        let host = authority.as_str().parse().map_err(|error| format!("not a host: {error}"))?;
        head.headers.try_insert(HOST, host).map_err(|error| error.to_string())?;
    }
    Ok(head)
}

/// A connection straight from the client, with TLS if the URL asks for it.
fn connection(uri: &Uri, authority: &Authority, client: Option<&str>) -> Result<Connection, String> {
    let mut connection = Connection::default();
    if let Some(client) = client {
        let address = client.parse().map_err(|_| format!("{client:?} is not an IP address"))?;
        connection.peer = Some(address);
        connection.client = Some(address);
    }
    if uri.scheme_str() == Some("https") {
        connection.tls = Some(Arc::new(Tls { server_name: authority.host().into(), ..Tls::default() }));
    }
    Ok(connection)
}
