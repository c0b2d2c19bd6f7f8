//! What the admin listener serves, and to whom.

use std::borrow::Cow;
use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::FutureExt;
use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::{HeaderValue, Request, Response, StatusCode};
use percent_encoding::percent_decode_str;
use subtle::ConstantTimeEq;
use tower::{BoxError, Service, ServiceBuilder, ServiceExt};
use tower_http::validate_request::{ValidateRequest, ValidateRequestHeaderLayer};

use super::routes::{self, ApiError};
use crate::BoxFuture;
use crate::governance::Governance;
use crate::protocol::body::Body;
use crate::status::{StatusPage, operator_response, security_headers};

const PLAIN_TEXT: &str = "text/plain";
const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Serves the [status page](StatusPage), `/metrics`, `/healthz`, `/readyz` and BFE's routes API.
///
/// Every request needs `Authorization: Token …` unless [reads are open](Self::open_reads). A browser
/// may give the token as its password, for reading only.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), liveway::Error> {
/// # let governance = liveway::Governance::builder("gateway").build().await?;
/// let admin = liveway::gateway::Admin::new(&governance).token("a long random secret");
/// let app: axum::Router = axum::Router::new().nest_service("/admin", admin);
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Admin {
    status: StatusPage,
    access: Access,
}

impl Admin {
    /// An admin service that has no token yet, and so refuses every request.
    pub fn new(governance: &Governance) -> Self {
        Self { status: StatusPage::new(governance), access: Access::default() }
    }

    /// Sets the token. An empty token counts as none.
    pub fn token(self, token: &str) -> Self {
        let token = if token.is_empty() { None } else { Some(token.into()) };
        Self { access: Access { token, ..self.access }, ..self }
    }

    /// Sets whether reading needs no token, as suits a listener on loopback. Writing always needs the token.
    pub fn open_reads(self, open_reads: bool) -> Self {
        Self { access: Access { open_reads, ..self.access }, ..self }
    }

    /// Sets the product by whose tables the status page explains requests.
    pub fn product(self, name: &str) -> Self {
        Self { status: self.status.product(name), ..self }
    }
}

impl<B: http_body::Body<Error: Into<BoxError>> + Send + 'static> Service<Request<B>> for Admin {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let status = self.status.clone();
        let service = ServiceBuilder::new()
            .layer(security_headers())
            .layer(ValidateRequestHeaderLayer::custom(self.access.clone()))
            .service_fn(move |request| answer(status.clone(), request).map(Ok));
        Box::pin(service.oneshot(request.map(Body::new)))
    }
}

/// The token is left out.
impl fmt::Debug for Admin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admin").field("open_reads", &self.access.open_reads).finish_non_exhaustive()
    }
}

/// Answers a request that has been let in.
async fn answer(status: StatusPage, request: Request<Body>) -> Response<Body> {
    let (head, body) = request.into_parts();
    let governance = &status.governance;
    let path = head.uri.path();

    if let Some(product) = product_of_routes_path(path) {
        return routes::answer(governance, &product, &head.method, body).await;
    }
    match path {
        "/metrics" => operator_response(StatusCode::OK, PROMETHEUS_TEXT, governance.metrics()),
        "/readyz" if governance.0.leaving.load(Relaxed) => {
            operator_response(StatusCode::SERVICE_UNAVAILABLE, PLAIN_TEXT, "draining\n")
        }
        "/healthz" | "/readyz" => operator_response(StatusCode::OK, PLAIN_TEXT, "ok\n"),
        _ => status.answer(&head),
    }
}

/// Which requests are let in. By default, none is.
#[derive(Clone, Default)]
struct Access {
    token: Option<Arc<str>>,
    open_reads: bool,
}

impl Access {
    fn allows(&self, request: &Request<Body>) -> bool {
        if self.open_reads && request.method().is_safe() {
            return true;
        }
        // The comparison takes constant time, which tower-http's own `has_header_value` does not.
        match (&self.token, presented_secret(request)) {
            (Some(token), Some(secret)) => token.as_bytes().ct_eq(&secret).into(),
            _ => false,
        }
    }
}

impl ValidateRequest<Body> for Access {
    type ResponseBody = Body;

    fn validate(&mut self, request: &mut Request<Body>) -> Result<(), Response<Body>> {
        if self.allows(request) { Ok(()) } else { Err(unauthorized()) }
    }
}

/// The secret in `Authorization`: a token or, for a read, the password of basic authentication.
///
/// A password does not count for a write, because a browser also sends it with requests from other sites.
fn presented_secret(request: &Request<Body>) -> Option<Vec<u8>> {
    let (scheme, credentials) = request.headers().get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let credentials = credentials.trim();

    if scheme.eq_ignore_ascii_case("token") {
        Some(credentials.as_bytes().to_vec())
    } else if scheme.eq_ignore_ascii_case("basic") && request.method().is_safe() {
        let user_and_password = BASE64_STANDARD.decode(credentials).ok()?;
        let colon = user_and_password.iter().position(|&byte| byte == b':')?;
        Some(user_and_password[colon + 1..].to_vec())
    } else {
        None
    }
}

/// The answer to a request without the token. Its challenge makes a browser ask for a password.
fn unauthorized() -> Response<Body> {
    let error = ApiError::unauthorized("send `Authorization: Token` with the value of LIVEWAY_ADMIN_TOKEN");
    let mut response = error.into_response();
    response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"liveway\""));
    response
}

/// The product in `/products/{product}/routes`, which may have BFE's `/open-api/v1` before it.
fn product_of_routes_path(path: &str) -> Option<Cow<'_, str>> {
    let path = path.strip_prefix("/open-api/v1").unwrap_or(path);
    let product = path.strip_prefix("/products/")?.strip_suffix("/routes")?;
    Some(percent_decode_str(product).decode_utf8_lossy())
}

#[cfg(test)]
mod tests {
    use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, X_CONTENT_TYPE_OPTIONS};

    use super::*;

    fn get(path: &str, authorization: &str) -> Request<Body> {
        Request::get(path).header(AUTHORIZATION, authorization).body(Body::empty()).unwrap()
    }

    #[track_caller]
    fn assert_secured(response: &Response<Body>, status: StatusCode) {
        let headers = response.headers();
        assert_eq!(response.status(), status);
        assert_eq!(headers[CACHE_CONTROL], "no-store");
        assert_eq!(headers[X_CONTENT_TYPE_OPTIONS], "nosniff");
        assert!(headers[CONTENT_SECURITY_POLICY].to_str().unwrap().starts_with("default-src 'none';"));
    }

    #[tokio::test]
    async fn every_operator_response_has_the_security_headers() {
        let governance = Governance::builder("gateway").build().await.unwrap();
        let admin = Admin::new(&governance).token("secret");

        for (path, authorization, status) in [
            ("/", "Token secret", StatusCode::OK),
            ("/metrics", "Token secret", StatusCode::OK),
            ("/missing", "Token secret", StatusCode::NOT_FOUND),
            ("/products/missing/routes", "Token secret", StatusCode::UNPROCESSABLE_ENTITY),
            ("/", "Token wrong", StatusCode::UNAUTHORIZED),
        ] {
            let Ok(response) = admin.clone().oneshot(get(path, authorization)).await;
            assert_secured(&response, status);
        }

        let Ok(response) = StatusPage::new(&governance).oneshot(get("/", "")).await;
        assert_secured(&response, StatusCode::OK);
    }
}
