//! The status page.

mod instance;
mod rates;
mod report;

use std::borrow::Cow;
use std::convert::Infallible;
use std::future::ready;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode};
use liveway_policy::explain::{Question, explain};
use liveway_policy::request::{Connection, Request as PolicyRequest};
use tower::{Service, ServiceBuilder, ServiceExt};
use tower_http::set_header::response::SetMultipleResponseHeadersLayer;

use crate::BoxFuture;
use crate::clock::wall;
use crate::governance::Governance;
use crate::protocol::body::Body;

const CSS: &str = "text/css; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";
const JAVASCRIPT: &str = "text/javascript; charset=utf-8";
const JSON: &str = "application/json";
const TEXT: &str = "text/plain; charset=utf-8";

/// The page's script. Its files share one scope, and the last starts it.
const SCRIPT: &str = concat!(
    include_str!("script/status.js"),
    include_str!("script/elements.js"),
    include_str!("script/charts.js"),
    include_str!("script/flows.js"),
    include_str!("script/tables.js"),
    include_str!("script/page.js"),
);

/// The page loads only its own parts, and no other page may frame it.
const SECURITY_POLICY: &str =
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; frame-ancestors 'none'";

/// A page that shows the last minutes of traffic, and the units, instances, breakers and limiters as this process
/// sees them, and explains requests. Its data is at `status.json` below it.
///
/// The page shows the policy to whoever can reach it. It changes nothing.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), liveway::Error> {
/// # let governance = liveway::Governance::builder("storefront").build().await?;
/// let app: axum::Router = axum::Router::new().nest_service("/liveway", liveway::StatusPage::new(&governance));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct StatusPage {
    pub(crate) governance: Governance,
    product: Option<Arc<str>>,
}

impl StatusPage {
    /// The status page of this governance. From now on, the last five minutes of its traffic are kept.
    pub fn new(governance: &Governance) -> Self {
        governance.0.recorder.start(&governance.0.runtime.store);
        Self { governance: governance.clone(), product: None }
    }

    /// Explains requests by this product's tables. This is needed if the policy has several products.
    #[must_use]
    pub fn product(self, name: &str) -> Self {
        Self { product: Some(name.into()), ..self }
    }

    /// Answers a request for the page or for one of its parts. The caller adds the [`security_headers`].
    ///
    /// The page asks for its parts as `?part=…`. Unlike a relative path, that works wherever the page is
    /// mounted, with or without a final slash.
    pub(crate) fn answer(&self, head: &Parts) -> Response<Body> {
        if !head.method.is_safe() {
            return operator_response(StatusCode::METHOD_NOT_ALLOWED, TEXT, "use GET\n");
        }

        let request = PolicyRequest::new(head, Connection::UNKNOWN);
        match (head.uri.path(), parameter(&request, "part").as_deref()) {
            ("/", None) => operator_response(StatusCode::OK, HTML, include_str!("page.html")),
            ("/", Some("script")) => operator_response(StatusCode::OK, JAVASCRIPT, SCRIPT),
            ("/", Some("style")) => operator_response(StatusCode::OK, CSS, include_str!("page.css")),
            ("/", Some("status")) | ("/status.json", _) => {
                // The page may have been made on a thread with no runtime.
                self.governance.0.recorder.start(&self.governance.0.runtime.store);
                operator_response(StatusCode::OK, JSON, report::report(&self.governance).to_string())
            }
            ("/", Some("explain")) => match question(&request) {
                Ok(question) => operator_response(StatusCode::OK, TEXT, self.explain(&question)),
                Err(cause) => operator_response(StatusCode::BAD_REQUEST, TEXT, cause),
            },
            _ => operator_response(StatusCode::NOT_FOUND, TEXT, "not found\n"),
        }
    }

    fn explain(&self, question: &Question) -> String {
        let view = self.governance.0.runtime.store.view.load_full();
        let now = wall().as_secs() as i64;
        explain(&view.snapshot, self.product.as_deref(), question, now).to_string()
    }
}

impl<B> Service<Request<B>> for StatusPage {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let page = self.clone();
        let service =
            ServiceBuilder::new().layer(security_headers()).service_fn(move |request: Request<()>| {
                let (head, ()) = request.into_parts();
                ready(Ok(page.answer(&head)))
            });
        Box::pin(service.oneshot(request.map(drop)))
    }
}

/// The layer around the status page and the admin API. It forbids a browser to cache a response, to frame
/// it or to guess its type.
pub(crate) fn security_headers() -> SetMultipleResponseHeadersLayer<Response<Body>> {
    SetMultipleResponseHeadersLayer::overriding(vec![
        (CACHE_CONTROL, HeaderValue::from_static("no-store")).into(),
        (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")).into(),
        (CONTENT_SECURITY_POLICY, HeaderValue::from_static(SECURITY_POLICY)).into(),
    ])
}

/// A response of the status page or the admin API.
pub(crate) fn operator_response(
    status: StatusCode,
    content_type: &'static str,
    body: impl Into<Body>,
) -> Response<Body> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// Reads the request to explain from the parameters `url`, `method` and `headers`. The last has one
/// `name: value` on each line.
fn question(request: &PolicyRequest<'_>) -> Result<Question, String> {
    let url = parameter(request, "url").unwrap_or_default();
    let method = parameter(request, "method").filter(|method| !method.is_empty());
    let header_lines = parameter(request, "headers").unwrap_or_default();

    let headers = header_lines
        .lines()
        .filter(|line| !line.trim().is_empty())
        .map(|line| line.split_once(':').unwrap_or((line, "")));
    Question::new(url.trim(), method.as_deref().unwrap_or("GET"), headers, None)
}

/// The first value of a query parameter.
fn parameter<'a>(request: &PolicyRequest<'a>, name: &str) -> Option<Cow<'a, str>> {
    request.query().find(|(key, _)| key == name).map(|(_, value)| value)
}
