//! A request on its way through the handler and out with its response body.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{Request, Response};
use pin_project_lite::pin_project;
use tower::{BoxError, Service};

use super::admission::{Admission, Hold, Wait};
use crate::context::Attached;
use crate::protocol::body::{Body, Foreign, Polled, pass_hints};
use crate::protocol::error::CallError;
use crate::protocol::grpc::status as grpc_status;
use crate::runtime::counters::Outcome;
use crate::runtime::store::Store;
use crate::runtime::view::View;

pin_project! {
    /// The future of a [`ServerService`](crate::ServerService).
    pub struct ServerFuture<S: Service<Request<B>>, B> {
        #[pin]
        state: State<S, B, S::Future>,
    }
}

pin_project! {
    #[project = Projected]
    enum State<S, B, F> {
        Running { #[pin] future: F, running: Running },
        Waiting { waiting: Option<Box<Waiting<S, B>>> },
        Refused { response: Option<Box<Response<Body>>> },
    }
}

/// A request that waits for a permit, its turn or its user.
pub(super) struct Waiting<S, B> {
    pub(super) wait: Wait,
    pub(super) admission: Admission,
    pub(super) request: Request<B>,
    pub(super) inner: S,
    pub(super) view: Arc<View>,
    pub(super) store: Arc<Store>,
}

/// In the extensions of a refusal that the inner service has made for this same process.
#[derive(Clone)]
pub(crate) struct OwnRefusal;

#[derive(Default)]
struct Running {
    attached: Attached,
    hold: Hold,
    grpc: bool,
}

impl Running {
    #[inline]
    fn record(&mut self, ok: bool) {
        if let Some(timer) = self.hold.timer.take() {
            timer.stop(if ok { Outcome::Ok } else { Outcome::Error });
        }
    }
}

impl<S: Service<Request<B>>, B> ServerFuture<S, B> {
    #[inline(always)]
    pub(super) fn admitted(admission: Admission, request: Request<B>, inner: &mut S) -> Self {
        let Admission { context, entered, hold, grpc, .. } = admission;
        let mut attached = if entered { Attached::new(context) } else { Attached::default() };
        let future = attached.run(|| inner.call(request));
        Self { state: State::Running { future, running: Running { attached, hold, grpc } } }
    }

    pub(super) fn waiting(waiting: Waiting<S, B>) -> Self {
        Self { state: State::Waiting { waiting: Some(Box::new(waiting)) } }
    }

    pub(super) fn refused(response: Response<Body>) -> Self {
        Self { state: State::Refused { response: Some(Box::new(response)) } }
    }

    /// What follows a wait that has ended.
    fn after(mut waiting: Waiting<S, B>, waited: <Wait as Future>::Output) -> Self {
        let Waiting { admission, request, view, store, .. } = &mut waiting;
        match waited
            .map(|waited| admission.resume(waited))
            .and_then(|()| admission.advance(request, view, store))
        {
            Ok(Some(wait)) => Self::waiting(Waiting { wait, ..waiting }),
            Ok(None) => Self::admitted(waiting.admission, waiting.request, &mut waiting.inner),
            Err(refusal) => Self::refused(waiting.admission.refuse(refusal, &waiting.request, &waiting.view)),
        }
    }
}

impl<S, B, R> Future for ServerFuture<S, B>
where
    S: Service<Request<B>, Response = Response<R>>,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    type Output = Result<Response<Body>, S::Error>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        loop {
            match self.as_mut().project().state.project() {
                Projected::Running { future, running } => {
                    return match running.attached.run(|| future.poll(cx)) {
                        Poll::Ready(Ok(response)) => Poll::Ready(Ok(answer(response, running))),
                        Poll::Ready(Err(error)) => {
                            std::mem::take(running).record(false);
                            Poll::Ready(Err(error))
                        }
                        Poll::Pending => Poll::Pending,
                    };
                }
                Projected::Waiting { waiting } => {
                    let Some(current) = waiting else { return Poll::Pending };
                    let waited = ready!(current.wait.as_mut().poll(cx));
                    if let Some(waiting) = waiting.take() {
                        self.set(Self::after(*waiting, waited));
                    }
                }
                Projected::Refused { response } => {
                    return response.take().map_or(Poll::Pending, |response| Poll::Ready(Ok(*response)));
                }
            }
        }
    }
}

#[inline]
fn answer<R: http_body::Body<Error: Into<BoxError>> + Send + 'static>(
    response: Response<R>,
    running: &mut Running,
) -> Response<Body> {
    if !response.extensions().is_empty() && response.extensions().get::<OwnRefusal>().is_some() {
        running.hold.timer.take().into_iter().for_each(|timer| timer.stop(Outcome::Refused));
    } else if !running.grpc {
        running.record(!response.status().is_server_error());
    } else if response.body().is_end_stream() {
        running.record(grpc_status(response.headers()) == Some(0));
    }
    response.map(|inner| {
        match inner.is_end_stream() || running.hold.is_empty() && running.attached.is_empty() {
            true => {
                running.hold.release();
                Body::new(inner)
            }
            false => Body::boxed(Served { inner: Foreign { inner }, running: std::mem::take(running) }),
        }
    })
}

pin_project! {
    /// A response body that runs in its request's context and keeps what the request holds.
    struct Served<R> {
        #[pin]
        inner: Foreign<R>,
        running: Running,
    }
}

impl<R: http_body::Body<Error: Into<BoxError>>> http_body::Body for Served<R> {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let mut this = self.project();
        let frame = ready!(this.running.attached.run(|| this.inner.as_mut().poll_frame(cx)));
        let trailers = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.trailers_ref());
        if trailers.is_some() || !matches!(frame, Some(Ok(_))) || this.inner.is_end_stream() {
            this.running.record(trailers.and_then(grpc_status) == Some(0));
            this.running.hold.release();
        }
        Poll::Ready(frame)
    }

    pass_hints!(inner);
}

impl<S: Service<Request<B>>, B> std::fmt::Debug for ServerFuture<S, B> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ServerFuture").finish_non_exhaustive()
    }
}
