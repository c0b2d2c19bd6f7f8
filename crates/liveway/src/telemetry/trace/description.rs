//! A span's name and its first attributes, by OpenTelemetry's semantic conventions for HTTP and gRPC.
//!
//! Nothing here reads a query, a URL's user and password, or a header other than `Host`.

use std::borrow::Cow;
use std::sync::LazyLock;

use http::uri::{Authority, Scheme};
use http::{Method, Version};
use liveway_policy::Location;
use liveway_policy::request::{Request as PolicyRequest, is_token, split_port};

use super::{KeyValue, Role};
use crate::protocol::head::without_user;

/// What a client has chosen, such as a path, is cut off after this many bytes.
const MAX_TEXT_BYTES: usize = 1_024;
/// The value of a method that is not known.
const OTHER: &str = "_OTHER";
/// Enough for nearly every span, so that the list is allocated once.
const USUAL_ATTRIBUTES: usize = 16;

/// Only these methods name a span, so that a client cannot make up any number of names.
static KNOWN_METHODS: LazyLock<Vec<String>> = LazyLock::new(|| {
    const STANDARD: &str = "GET,POST,PUT,DELETE,PATCH,HEAD,OPTIONS,CONNECT,TRACE,QUERY";

    let chosen = std::env::var("OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS").unwrap_or_default();
    let list = if chosen.is_empty() { STANDARD } else { &chosen };
    list.split(',').map(|method| method.trim().to_owned()).collect()
});

/// What is known of a span when it starts.
pub(crate) struct Description {
    pub(super) role: Role,
    pub(super) is_grpc: bool,
    pub(super) is_head: bool,
    pub(super) name: Cow<'static, str>,
    pub(super) attributes: Vec<KeyValue>,
    /// The attributes that are also fields of the `tracing` span. `tracing-opentelemetry` sets those itself.
    pub(super) tracing_fields: Vec<KeyValue>,
}

impl Description {
    /// A request that this process serves. `route` is the pattern that its path has matched.
    pub(crate) fn server(request: &PolicyRequest<'_>, route: Option<&str>) -> Self {
        let mut this = Self::of_request(Role::Server, request);
        this.add_server(request.authority(), None);
        if let Some(client) = request.connection.client {
            this.add(KeyValue::new("client.address", client.to_string()));
        }
        if this.is_grpc {
            return this;
        }

        let is_secure = request.connection.tls.is_some() || request.uri.scheme() == Some(&Scheme::HTTPS);
        this.add(KeyValue::new("url.scheme", if is_secure { "https" } else { "http" }));
        this.add(KeyValue::new("url.path", shortened(request.uri.path())));
        this.attributes.extend(protocol_version(request.version));
        if let Some(route) = route {
            this.name = format!("{} {route}", this.name).into();
            this.add(KeyValue::new("http.route", route.to_owned()));
        }
        this
    }

    /// A call, whose attempts have the details of the request.
    pub(crate) fn call(method: &Method, is_grpc: bool) -> Self {
        Self::new(Role::Call, method, is_grpc, "liveway.call".into())
    }

    /// A request that this process sends to `authority`.
    pub(crate) fn client(
        request: &PolicyRequest<'_>,
        is_secure: bool,
        authority: Option<&Authority>,
    ) -> Self {
        let (scheme, default_port) = if is_secure { ("https", 443) } else { ("http", 80) };
        let authority = without_user(authority.map_or("", Authority::as_str));

        let mut this = Self::of_request(Role::Client, request);
        this.add_server(authority, Some(default_port));
        if !this.is_grpc {
            this.add(KeyValue::new(
                "url.full",
                format!("{scheme}://{authority}{}", shortened(request.uri.path())),
            ));
        }
        this
    }

    pub(crate) fn add(&mut self, attribute: KeyValue) {
        self.attributes.push(attribute);
    }

    /// Adds attributes that the `tracing` span has as fields.
    pub(crate) fn add_tracing_fields(&mut self, fields: impl IntoIterator<Item = KeyValue>) {
        self.tracing_fields.extend(fields);
    }

    /// The named parts of a location, as attributes. Those that it lacks are left out.
    pub(crate) fn parts_of(location: &Location, parts: &[&'static str]) -> impl Iterator<Item = KeyValue> {
        parts.iter().filter_map(|&part| Some(KeyValue::new(part, location.get(part)?.to_owned())))
    }

    fn new(role: Role, method: &Method, is_grpc: bool, name: Cow<'static, str>) -> Self {
        let attributes = Vec::with_capacity(USUAL_ATTRIBUTES);
        Self { role, is_grpc, is_head: method == Method::HEAD, name, attributes, tracing_fields: Vec::new() }
    }

    /// Named after the request's method, or after its protocol if the method is not a known one.
    fn of_request(role: Role, request: &PolicyRequest<'_>) -> Self {
        let is_grpc = request.is_grpc();
        let mut this = Self::new(role, request.method, is_grpc, if is_grpc { "grpc" } else { "HTTP" }.into());
        if is_grpc {
            this.add_grpc_method(request.uri.path());
        } else {
            this.add_http_method(request.method);
        }
        this
    }

    fn add_http_method(&mut self, method: &Method) {
        if let Some(known) = KNOWN_METHODS.iter().map(String::as_str).find(|known| method == known) {
            self.name = known.into();
            self.add(KeyValue::new("http.request.method", known));
        } else {
            self.add(KeyValue::new("http.request.method", OTHER));
            self.add(KeyValue::new("http.request.method_original", shortened(method.as_str())));
        }
    }

    fn add_grpc_method(&mut self, path: &str) {
        self.add(KeyValue::new("rpc.system.name", "grpc"));

        let method = path.strip_prefix('/').unwrap_or(path);
        let is_name = |part: &str| is_token(part.as_bytes());
        let is_well_formed =
            method.split_once('/').is_some_and(|(service, name)| is_name(service) && is_name(name));
        if is_well_formed && method.len() <= MAX_TEXT_BYTES {
            self.name = method.to_owned().into();
            self.add(KeyValue::new("rpc.method", method.to_owned()));
        } else {
            self.add(KeyValue::new("rpc.method", OTHER));
            self.add(KeyValue::new("rpc.method_original", shortened(method)));
        }
    }

    fn add_server(&mut self, authority: &str, default_port: Option<u16>) {
        let (host, port) = split_port(without_user(authority));
        if host.is_empty() {
            return;
        }
        self.add(KeyValue::new("server.address", shortened(host.trim_matches(['[', ']']))));
        if let Some(port) = port.and_then(|port| port.parse().ok()).or(default_port) {
            self.add(KeyValue::new("server.port", i64::from(port)));
        }
    }
}

pub(super) fn protocol_version(version: Version) -> Option<KeyValue> {
    let number = match version {
        Version::HTTP_10 => "1.0",
        Version::HTTP_11 => "1.1",
        Version::HTTP_2 => "2",
        Version::HTTP_3 => "3",
        _ => return None,
    };
    Some(KeyValue::new("network.protocol.version", number))
}

fn shortened(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_TEXT_BYTES)].to_owned()
}
