//! Where an attempt goes.

use std::fmt;
use std::sync::Arc;

use http::header::UPGRADE;
use http::uri::Scheme;
use http::{Request, Uri, Version};
use liveway_policy::{Instance, Location};

use super::connect::TimeLimit;

/// The instance that an attempt goes to.
///
/// It is in the extensions of each attempt once the instance is picked, where an
/// [attempt layer](crate::Builder::attempt_layer) or a transport of your own finds it. It is also in the
/// extensions of the response that the instance gave. A refusal has none, nor has a call to an `external`
/// service or to an unknown host.
///
/// ```
/// use liveway::{Body, Endpoint, Governance, Instance, Location};
/// use tower::{Layer, ServiceExt};
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let instance = Instance::new("stock", "10.0.0.7:9001")?.located(Location::new().unit("east"));
/// let governance = Governance::builder("storefront").instances([instance]).build().await?;
/// # let transport = tower::service_fn(async |_| Ok::<_, std::io::Error>(http::Response::new(Body::empty())));
/// let client = governance.client_layer().layer(transport);
///
/// let response = client.oneshot(http::Request::get("http://stock/").body(Body::empty())?).await?;
/// let endpoint: &Endpoint = response.extensions().get().unwrap();
/// assert_eq!(endpoint.address(), "10.0.0.7:9001");
/// assert_eq!(endpoint.location().get("unit"), Some("east"));
/// assert_eq!(endpoint.attempt(), 1);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Endpoint {
    instance: Arc<Instance>,
    attempt: u32,
    pub(crate) time_limit: TimeLimit,
    /// Whether the request's version has been set for the instance, and is the attempt layers' to change.
    pub(super) has_set_version: bool,
}

impl Endpoint {
    #[inline]
    pub(crate) fn new(instance: Arc<Instance>, attempt: u32, time_limit: TimeLimit) -> Self {
        Self { instance, attempt, time_limit, has_set_version: false }
    }

    /// The service that the instance provides.
    pub fn service(&self) -> &str {
        self.instance.service()
    }

    /// The instance's host and port.
    pub fn address(&self) -> &str {
        self.instance.address()
    }

    /// Where the instance runs, and its labels.
    pub fn location(&self) -> &Location {
        self.instance.location()
    }

    /// Which attempt of its call this is. The first is 1.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// The version in which Liveway's own transport sends `request`.
    ///
    /// Another transport is not asked for HTTP/2 by a label, since one that cannot speak it would fail the request.
    #[inline]
    pub(crate) fn version_for<B>(&self, request: &Request<B>) -> Version {
        let is_labelled =
            !self.has_set_version && self.instance.speaks_h2() && self.is_target_of(request.uri());
        if is_labelled && !request.headers().contains_key(UPGRADE) {
            Version::HTTP_2
        } else {
            request.version()
        }
    }

    /// The name that the instance's certificate has, if `uri` calls the instance with TLS and its host is not that name.
    #[inline]
    pub(super) fn server_name_for(&self, uri: &Uri) -> Option<&str> {
        let is_secure = uri.scheme() == Some(&Scheme::HTTPS);
        if is_secure && self.is_target_of(uri) { self.instance.certificate_name() } else { None }
    }

    /// Whether a request to `uri` still goes to this instance.
    pub(crate) fn is_target_of(&self, uri: &Uri) -> bool {
        uri.authority() == Some(self.instance.origin().1)
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint")
            .field("service", &self.service())
            .field("address", &self.address())
            .field("attempt", &self.attempt)
            .finish_non_exhaustive()
    }
}
