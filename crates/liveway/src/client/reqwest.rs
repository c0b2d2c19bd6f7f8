//! The client stack as middleware for reqwest.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::{Extensions, Request, Response};
use parking_lot::Mutex;
use reqwest::ResponseBuilderExt;
use reqwest_middleware::{Error, Middleware, Next};
use tower::BoxError;

use super::{Inner, Step, stack};
use crate::context;
use crate::governance::Governance;
use crate::protocol::body::{Body, Polled};
use crate::protocol::error::CallError;

/// The whole client stack, for `reqwest-middleware`.
///
/// A [`Context`](crate::Context) or a [`StickyKey`](crate::StickyKey) can be given with
/// `with_extension`. Redirects are followed inside one attempt, with the routing keys, so turn them
/// off unless every service is trusted to redirect.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let governance = liveway::Governance::builder("storefront").build().await?;
/// let plain = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).build()?;
/// let client = reqwest_middleware::ClientBuilder::new(plain).with(liveway::ReqwestMiddleware::new(&governance)).build();
/// let request = client.get("http://stock/items/7");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct ReqwestMiddleware(Governance);

impl ReqwestMiddleware {
    /// The stack of this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.clone())
    }
}

#[async_trait::async_trait]
impl Middleware for ReqwestMiddleware {
    async fn handle(
        &self,
        mut request: reqwest::Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<reqwest::Response, Error> {
        let (url, view) = (request.url().clone(), self.0.0.runtime.store.view.load_full());
        let body = request.body_mut().take().map(|body| {
            body.as_bytes().map(Bytes::copy_from_slice).map_or_else(|| Body::new(body), Body::from)
        });
        let rest = Rest { next, extensions, timeout: request.timeout().copied() };
        let mut request = Request::try_from(request)?.map(|_| body.unwrap_or_default());
        request.extensions_mut().extend(rest.extensions.clone());
        let context = context::for_call(
            request.extensions().get().cloned(),
            view.settings.bridged,
            &view.settings.outside_keys,
        );
        let (mut head, body) =
            stack::call(view, Step::ALL, context, rest, request).await.map_err(unwrapped)?.into_parts();
        let url = head.extensions.remove::<reqwest::Url>().unwrap_or(url);
        head.extensions
            .extend(Response::builder().url(url).extensions_mut().map(std::mem::take).unwrap_or_default());
        Ok(Response::from_parts(head, for_reqwest(body)).into())
    }
}

/// The middleware after ours, and reqwest itself.
struct Rest<'a, 'n> {
    next: Next<'n>,
    extensions: &'a mut Extensions,
    timeout: Option<Duration>,
}

impl Inner for Rest<'_, '_> {
    type Body = Body;
    type Error = CallError;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), CallError>> {
        Poll::Ready(Ok(()))
    }

    async fn call(&mut self, request: Request<Body>) -> Result<Response<Body>, CallError> {
        let mut request =
            reqwest::Request::try_from(request.map(for_reqwest)).map_err(CallError::of_service)?;
        *request.timeout_mut() = self.timeout;
        let response = self.next.clone().run(request, self.extensions).await.map_err(|error| {
            CallError::of_service(match error {
                Error::Reqwest(error) => BoxError::from(error),
                Error::Middleware(error) => error.into(),
            })
        })?;
        let url = response.url().clone();
        let mut response = Response::from(response).map(Body::new);
        response.extensions_mut().insert(url);
        Ok(response)
    }
}

/// reqwest's own error if that is what failed, so that `is_connect` and `is_timeout` work.
fn unwrapped(error: CallError) -> Error {
    error.into_cause::<reqwest::Error>().map_or_else(Error::middleware, Error::Reqwest)
}

fn for_reqwest(body: Body) -> reqwest::Body {
    body.whole().map_or_else(|| reqwest::Body::wrap(Shared(Mutex::new(body))), Into::into)
}

/// reqwest wants a body that is `Sync`.
struct Shared(Mutex<Body>);

impl http_body::Body for Shared {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        self.get_mut().0.get_mut().poll(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.0.lock().is_end_stream()
    }

    fn size_hint(&self) -> http_body::SizeHint {
        self.0.lock().size_hint()
    }
}
