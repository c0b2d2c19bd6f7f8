//! The client stack as middleware for reqwest.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::{Extensions, Request, Response};
use liveway_policy::Reason;
use parking_lot::Mutex;
use reqwest::{ResponseBuilderExt, Url};
use reqwest_middleware::{Error, Middleware, Next};
use tokio::time::Instant;
use tower::BoxError;

use super::attempt::TIMER_SLACK;
use super::call::CallTimeout;
use super::failure::reason_of;
use super::inner::Inner;
use super::{Steps, entry};
use crate::protocol::body::{Body, Polled};
use crate::protocol::error::{CallError, CallErrorKind};
use crate::runtime::Runtime;
use crate::transport::Endpoint;

/// The whole client stack, for `reqwest-middleware`.
///
/// A [`Context`](crate::Context) or a [`StickyKey`](crate::StickyKey) can be given with
/// `with_extension`. Redirects are followed inside one attempt, with the routing keys, so turn them
/// off unless every service is trusted to redirect.
///
/// A request's `.timeout()` bounds the whole call, with its retries, and fails it with reqwest's own timeout error.
/// Middleware cannot see the timeout of a `reqwest::Client`. That one bounds each attempt of a request that has no
/// timeout of its own. The policy's timeout and an open breaker are responses, with the statuses 504 and 503.
///
/// Middleware that is added after this one runs for each attempt, and finds its [`Endpoint`] in the
/// extensions. [Attempt layers](crate::Builder::attempt_layer) do not apply, since reqwest sends the requests.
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
pub struct ReqwestMiddleware(pub(crate) Arc<Runtime>);

#[async_trait::async_trait]
impl Middleware for ReqwestMiddleware {
    async fn handle(
        &self,
        mut request: reqwest::Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<reqwest::Response, Error> {
        let asked_url = request.url().clone();
        let timeout = request.timeout().copied();
        let body = request.body_mut().take().map(from_reqwest).unwrap_or_default();
        let mut request = Request::try_from(request)?.map(|_| body);
        // Middleware outside ours may send its request again, with the extensions that the last call left.
        extensions.remove::<Endpoint>();
        request.extensions_mut().extend(extensions.clone());

        if let Some(timeout) = timeout {
            // Only reqwest can make the error that its callers look for. So each attempt gets the time that is left as
            // its reqwest timeout, and the client stack's own timer is set a little later than that.
            let slack = Duration::from_nanos(TIMER_SLACK);
            request.extensions_mut().insert(CallTimeout(timeout.saturating_add(slack)));
        }

        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let shared = Mutex::new(SharedByAttempts { extensions, timeout_error: None });
        let inner = NextMiddleware { next, deadline, shared: &shared };
        let answer = entry::start(&self.0, Steps::all(), None, inner, request).await;

        let may_have_timed_out = answer.as_ref().map_or(true, is_deadline_refusal);
        if may_have_timed_out && let Some(error) = shared.into_inner().timeout_error {
            return Err(error.into());
        }
        let response = answer.map_err(into_reqwest_error)?;
        if may_have_timed_out && deadline.is_some_and(|deadline| deadline <= Instant::now()) {
            // The time has run out in other middleware, so reqwest has no error of its own.
            return Err(Error::middleware(io::Error::from(io::ErrorKind::TimedOut)));
        }

        // reqwest takes a response's URL from an extension of a private type, which only a builder can set.
        let (mut head, body) = response.into_parts();
        let url = head.extensions.remove::<Url>().unwrap_or(asked_url);
        if let Some(with_url) = Response::builder().url(url).extensions_mut() {
            head.extensions.extend(std::mem::take(with_url));
        }
        Ok(Response::from_parts(head, into_reqwest(body)).into())
    }
}

/// The middleware after ours, and reqwest itself.
#[derive(Clone)]
struct NextMiddleware<'a, 'e, 'n> {
    next: Next<'n>,
    /// When the request's own timeout runs out.
    deadline: Option<Instant>,
    shared: &'a Mutex<SharedByAttempts<'e>>,
}

struct SharedByAttempts<'e> {
    /// The caller's. Attempts may run at once, so each works on a copy, and puts that here when it ends.
    extensions: &'e mut Extensions,
    /// reqwest's error if the request's own timeout runs out. The client stack would turn that into a refusal.
    timeout_error: Option<reqwest::Error>,
}

impl NextMiddleware<'_, '_, '_> {
    fn time_left(&self) -> Option<Duration> {
        Some(self.deadline?.saturating_duration_since(Instant::now()))
    }

    async fn run(
        &self,
        request: Request<Body>,
        endpoint: Option<Endpoint>,
    ) -> Result<Response<Body>, BoxError> {
        let mut request = reqwest::Request::try_from(request.map(into_reqwest))?;
        *request.timeout_mut() = self.time_left();

        let mut extensions = {
            let mut shared = self.shared.lock();
            if let Some(endpoint) = endpoint {
                shared.extensions.insert(endpoint);
            }
            shared.extensions.clone()
        };
        let answer = self.next.clone().run(request, &mut extensions).await;
        *self.shared.lock().extensions = extensions;

        let response = match answer {
            Ok(response) => response,
            Err(Error::Reqwest(error)) if error.is_timeout() && self.time_left() == Some(Duration::ZERO) => {
                self.shared.lock().timeout_error = Some(error);
                return Err(
                    CallError::new(CallErrorKind::NoAnswer, "the request's timeout has passed").into()
                );
            }
            Err(Error::Reqwest(error)) => return Err(error.into()),
            Err(Error::Middleware(error)) => return Err(error.into()),
        };

        let url = response.url().clone();
        let mut response = Response::from(response).map(Body::new);
        response.extensions_mut().insert(url);
        Ok(response)
    }
}

impl Inner for NextMiddleware<'_, '_, '_> {
    type Body = Body;
    type Error = BoxError;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), CallError>> {
        Poll::Ready(Ok(()))
    }

    fn send(
        &mut self,
        request: Request<Body>,
        endpoint: Option<&Endpoint>,
    ) -> impl Future<Output = Result<Response<Body>, BoxError>> + Send {
        self.run(request, endpoint.cloned())
    }
}

fn is_deadline_refusal(response: &Response<Body>) -> bool {
    // `failsafe` answers the same refusal with an empty success, which stands.
    let is_in_place_of_refusal = response.status().is_success();
    reason_of(response) == Some(Reason::DeadlineExceeded) && !is_in_place_of_refusal
}

/// reqwest's own error if that is what failed, so that `is_connect` and `is_timeout` work.
fn into_reqwest_error(error: CallError) -> Error {
    error.into_cause::<reqwest::Error>().map_or_else(Error::middleware, Error::Reqwest)
}

/// A body that is all at hand stays so, which lets it be sent again whatever its size.
fn from_reqwest(body: reqwest::Body) -> Body {
    match body.as_bytes() {
        Some(bytes) => Bytes::copy_from_slice(bytes).into(),
        None => Body::new(body),
    }
}

fn into_reqwest(body: Body) -> reqwest::Body {
    match body.whole() {
        Some(bytes) => bytes.into(),
        None => reqwest::Body::wrap(SyncBody(Mutex::new(body))),
    }
}

/// reqwest wants a body that is `Sync`.
struct SyncBody(Mutex<Body>);

impl http_body::Body for SyncBody {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        self.get_mut().0.get_mut().poll(cx).map_err(mark_timeout)
    }

    fn is_end_stream(&self) -> bool {
        self.0.lock().is_end_stream()
    }

    fn size_hint(&self) -> http_body::SizeHint {
        self.0.lock().size_hint()
    }
}

/// reqwest's `is_timeout` looks for an I/O error of that kind among the causes.
fn mark_timeout(error: CallError) -> CallError {
    match error.kind() {
        CallErrorKind::Timeout => {
            CallError::new(CallErrorKind::Timeout, io::Error::new(io::ErrorKind::TimedOut, error))
        }
        _ => error,
    }
}
