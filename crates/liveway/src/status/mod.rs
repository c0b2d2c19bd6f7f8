//! The status page.

mod report;

use std::convert::Infallible;
use std::future::ready;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode};
use liveway_policy::explain::{Question, explain};
use liveway_policy::request::{Connection, Request as Seen};
use tower::Service;

use crate::BoxFuture;
use crate::governance::Governance;
use crate::protocol::body::Body;

/// A page that shows the units, instances, breakers and limiters as this process sees them, and
/// explains requests. Its data is at `status.json` below it.
///
/// It shows the policy to whoever can reach it, and changes nothing.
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

pub(crate) fn page(status: StatusCode, content_type: &'static str, body: impl Into<Body>) -> Response<Body> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let policy =
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; frame-ancestors 'none'";
    let fields = [
        (CONTENT_TYPE, content_type),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CONTENT_SECURITY_POLICY, policy),
    ];
    response.headers_mut().extend(fields.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

impl StatusPage {
    /// The page of this governance.
    pub fn new(governance: &Governance) -> Self {
        Self { governance: governance.clone(), product: None }
    }

    /// The product by whose tables requests are explained, if the policy has several.
    #[must_use]
    pub fn product(self, name: &str) -> Self {
        Self { product: Some(name.into()), ..self }
    }

    /// The page asks for its parts by query, which works wherever it is mounted, with or without a final slash.
    pub(crate) fn answer(&self, head: &Parts) -> Response<Body> {
        const TEXT: &str = "text/plain; charset=utf-8";
        let request = Seen::new(head, Connection::UNKNOWN);
        let parameter = |name: &str| request.query().find(|(key, _)| key == name).map(|(_, value)| value);
        match (head.uri.path(), parameter("part").as_deref()) {
            _ if !head.method.is_safe() => page(StatusCode::METHOD_NOT_ALLOWED, TEXT, "use GET\n"),
            ("/", None) => page(StatusCode::OK, "text/html; charset=utf-8", include_str!("page.html")),
            ("/", Some("script")) => {
                page(StatusCode::OK, "text/javascript; charset=utf-8", include_str!("page.js"))
            }
            ("/", Some("style")) => page(StatusCode::OK, "text/css; charset=utf-8", include_str!("page.css")),
            ("/", Some("status")) | ("/status.json", _) => {
                page(StatusCode::OK, "application/json", report::report(&self.governance).to_string())
            }
            ("/", Some("explain")) => {
                let [url, method, headers] =
                    ["url", "method", "headers"].map(|name| parameter(name).unwrap_or_default());
                let headers = headers
                    .lines()
                    .filter(|line| !line.trim().is_empty())
                    .map(|line| line.split_once(':').unwrap_or((line, "")));
                match Question::new(
                    url.trim(),
                    if method.is_empty() { "GET" } else { &method },
                    headers,
                    None,
                ) {
                    Ok(question) => {
                        let (view, now) = (
                            self.governance.0.runtime.store.view.load_full(),
                            crate::clock::wall().as_secs() as i64,
                        );
                        page(
                            StatusCode::OK,
                            TEXT,
                            explain(&view.snapshot, self.product.as_deref(), &question, now).to_string(),
                        )
                    }
                    Err(cause) => page(StatusCode::BAD_REQUEST, TEXT, cause),
                }
            }
            _ => page(StatusCode::NOT_FOUND, TEXT, "not found\n"),
        }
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
        Box::pin(ready(Ok(self.answer(&request.into_parts().0))))
    }
}
