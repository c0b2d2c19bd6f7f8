//! What the admin listener serves, and to whom.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode};
use subtle::ConstantTimeEq;
use tower::{BoxError, Service};

use super::routes;
use crate::BoxFuture;
use crate::governance::Governance;
use crate::protocol::body::Body;
use crate::status::{StatusPage, page};

/// The [status page](StatusPage), `/metrics`, `/healthz`, `/readyz` and BFE's routes API.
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
    token: Option<Arc<str>>,
    open_reads: bool,
}

impl Admin {
    /// With no token yet, so that it refuses everything.
    pub fn new(governance: &Governance) -> Self {
        Self { status: StatusPage::new(governance), token: None, open_reads: false }
    }

    /// Sets the token. An empty one is none.
    pub fn token(self, token: &str) -> Self {
        Self { token: Some(token.into()).filter(|_| !token.is_empty()), ..self }
    }

    /// Whether reading needs no token, as suits a listener on loopback. Writing always needs it.
    pub fn open_reads(self, open_reads: bool) -> Self {
        Self { open_reads, ..self }
    }

    /// The product by whose tables the status page explains requests.
    pub fn product(self, name: &str) -> Self {
        Self { status: self.status.product(name), ..self }
    }

    fn admits(&self, head: &Parts) -> bool {
        let given = head.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let secret = given.and_then(|(scheme, secret)| match scheme.to_ascii_lowercase().as_str() {
            "token" => Some(secret.trim().as_bytes().to_vec()),
            "basic" if head.method.is_safe() => BASE64_STANDARD
                .decode(secret.trim())
                .ok()?
                .splitn(2, |&byte| byte == b':')
                .nth(1)
                .map(<[u8]>::to_vec),
            _ => None,
        });
        self.open_reads && head.method.is_safe()
            || self
                .token
                .as_ref()
                .zip(secret)
                .is_some_and(|(token, secret)| token.as_bytes().ct_eq(&secret).into())
    }

    async fn answer(self, head: Parts, body: Body) -> Response<Body> {
        let (governance, path) = (&self.status.governance, head.uri.path());
        if !self.admits(&head) {
            let mut response = routes::failure(
                StatusCode::UNAUTHORIZED,
                "send `Authorization: Token` with the value of LIVEWAY_ADMIN_TOKEN",
            );
            response
                .headers_mut()
                .insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"liveway\""));
            return response;
        }
        let product = path
            .strip_prefix("/open-api/v1")
            .unwrap_or(path)
            .strip_prefix("/products/")
            .and_then(|rest| rest.strip_suffix("/routes"));
        match (path, product) {
            (_, Some(product)) => {
                routes::answer(
                    governance,
                    &percent_encoding::percent_decode_str(product).decode_utf8_lossy(),
                    &head.method,
                    body,
                )
                .await
            }
            ("/metrics", _) => {
                page(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", governance.metrics())
            }
            ("/readyz", _) if governance.0.leaving.load(Relaxed) => {
                page(StatusCode::SERVICE_UNAVAILABLE, "text/plain", "draining\n")
            }
            ("/healthz" | "/readyz", _) => page(StatusCode::OK, "text/plain", "ok\n"),
            _ => self.status.answer(&head),
        }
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
        let (admin, (head, body)) = (self.clone(), request.map(Body::new).into_parts());
        Box::pin(async { Ok(admin.answer(head, body).await) })
    }
}

impl std::fmt::Debug for Admin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Admin").field("open_reads", &self.open_reads).finish_non_exhaustive()
    }
}
