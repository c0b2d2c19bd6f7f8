//! What the client stack sends its attempts to.

use std::future::poll_fn;
use std::task::{Context, Poll};

use http::{Request, Response};
use tower::{BoxError, Service};

use crate::protocol::body::Body;
use crate::protocol::error::CallError;
use crate::transport::{Endpoint, ExternalAttempt, Pool};

/// A transport, or another layer. Unlike a `Service`, it may lend itself to its future, which the reqwest
/// adapter needs and which spares our own connections a box. It is cloned for attempts that run at once.
pub(super) trait Inner: Clone + Send {
    type Body: http_body::Body<Error: Into<BoxError>> + Send + 'static;
    type Error: Into<BoxError>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CallError>>;

    /// Sends a request. An attempt whose instance has just been picked has an `endpoint`.
    fn send(
        &mut self,
        request: Request<Body>,
        endpoint: Option<&Endpoint>,
    ) -> impl Future<Output = Result<Response<Self::Body>, Self::Error>> + Send;
}

impl<S, R> Inner for S
where
    S: Service<Request<Body>, Response = Response<R>, Error: Into<BoxError>, Future: Send> + Clone + Send,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    type Body = R;
    type Error = S::Error;

    #[inline]
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CallError>> {
        Service::poll_ready(self, cx).map_err(CallError::of_service)
    }

    #[inline]
    fn send(
        &mut self,
        mut request: Request<Body>,
        endpoint: Option<&Endpoint>,
    ) -> impl Future<Output = Result<Response<R>, S::Error>> + Send {
        if let Some(endpoint) = endpoint {
            request.extensions_mut().insert(endpoint.clone());
        }
        self.call(request)
    }
}

/// No layer lies between the stack and these connections, so nothing would read an extension.
impl Inner for Pool {
    type Body = Body;
    type Error = CallError;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), CallError>> {
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn send(
        &mut self,
        mut request: Request<Body>,
        endpoint: Option<&Endpoint>,
    ) -> impl Future<Output = Result<Response<Body>, CallError>> + Send {
        if let Some(endpoint) = endpoint {
            *request.version_mut() = endpoint.version_for(&request);
        }
        let time_limit = match endpoint {
            Some(endpoint) => endpoint.time_limit,
            None => ExternalAttempt::before_sending(&mut request),
        };
        Pool::send(self, request, endpoint, time_limit)
    }
}

/// Sends a request as it is, once the inner service is ready.
pub(super) async fn forward<S: Inner>(
    mut inner: S,
    request: Request<Body>,
) -> Result<Response<Body>, CallError> {
    poll_fn(|cx| inner.poll_ready(cx)).await?;
    let response = inner.send(request, None).await.map_err(CallError::passed_on)?;
    Ok(response.map(Body::new))
}
