//! A request on its way to the handler and through it.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use http::{Request, Response};
use liveway_policy::Refusal;
use pin_project_lite::pin_project;
use tower::{BoxError, Service};

use super::admission::{Admission, Verdict, Wait, Waited};
use super::response::Serving;
use super::span::{self, ServerSpan};
use super::{session, shared, stack};
use crate::context::RemovedKeys;
use crate::protocol::body::Body;
use crate::protocol::reply;
use crate::runtime::counters::Outcome;
use crate::runtime::store::Store;
use crate::runtime::view::View;
use crate::telemetry::access_log::LogEntry;

pin_project! {
    /// The future of a [`ServerService`](crate::ServerService).
    pub struct ServerFuture<S: Service<Request<B>>, B> {
        #[pin]
        progress: Progress<S, B, S::Future>,
        span: ServerSpan,
    }
}

pin_project! {
    /// How far a request has got.
    #[project = ProgressProjection]
    pub(super) enum Progress<S, B, F> {
        Running { #[pin] future: F, serving: Serving, removed_keys: Option<RemovedKeys> },
        Waiting { waiting: Option<Box<Waiting<S, B>>> },
        Refused { response: Option<Box<Response<Body>>> },
    }
}

/// A request that waits for a permit, its turn, its user or its first poll.
pub(super) struct Waiting<S, B> {
    pub(super) wait: Wait,
    pub(super) admission: Admission,
    pub(super) request: Request<B>,
    pub(super) inner: S,
    pub(super) view: Arc<View>,
    pub(super) store: Arc<Store>,
}

impl<S: Service<Request<B>>, B> ServerFuture<S, B> {
    #[inline(always)]
    pub(super) fn new(progress: Progress<S, B, S::Future>, span: ServerSpan) -> Self {
        Self { progress, span }
    }
}

impl<S: Service<Request<B>>, B> Progress<S, B, S::Future> {
    #[inline(always)]
    pub(super) fn admitted(
        mut admission: Admission,
        mut request: Request<B>,
        inner: &mut S,
        view: &View,
    ) -> Self {
        update_span_and_log(&admission, &request, view);
        session::share_permits(&mut admission.hold, &mut request);
        let removed_keys = admission.removed_keys.take();
        let mut serving = Serving::new(admission, view.settings.id);
        let future = serving.in_context(|| inner.call(request));
        Self::Running { future, serving, removed_keys }
    }

    pub(super) fn waiting(waiting: Waiting<S, B>) -> Self {
        Self::Waiting { waiting: Some(Box::new(waiting)) }
    }

    pub(super) fn refused(
        mut admission: Admission,
        request: &Request<B>,
        refusal: Refusal,
        view: &View,
    ) -> Self {
        update_span_and_log(&admission, request, view);
        if let Some(timer) = admission.timer.take() {
            timer.stop(Outcome::Refused);
        }
        let mut response = shared::refuse(refusal, admission.is_grpc, view);
        admission.quota_headers.write(response.headers_mut());
        if let Some((unserved, caller)) = admission.unserved.zip(admission.caller()) {
            unserved.write(caller, response.headers_mut());
        }
        let response = reply::to_method(response, reply::is_bodiless(request));
        Self::Refused { response: Some(Box::new(response)) }
    }

    /// Takes the steps that follow a wait.
    fn resumed(mut waiting: Waiting<S, B>, waited: Result<Waited, Refusal>) -> Self {
        let verdict = waited.and_then(|waited| {
            waiting.admission.resume(waited)?;
            stack::advance(&mut waiting.admission, &mut waiting.request, &waiting.view, &waiting.store)
        });
        match verdict {
            Ok(Verdict::Pass) => {
                Self::admitted(waiting.admission, waiting.request, &mut waiting.inner, &waiting.view)
            }
            Ok(Verdict::Wait(wait)) => Self::waiting(Waiting { wait, ..waiting }),
            Err(refusal) => Self::refused(waiting.admission, &waiting.request, refusal, &waiting.view),
        }
    }
}

/// Tells the server span and the access log what the steps have found out about a request.
#[inline]
fn update_span_and_log<B>(admission: &Admission, request: &Request<B>, view: &View) {
    if admission.is_traced {
        span::link_context(&admission.context, request.headers(), &view.settings);
    }
    if let Some(entry) = LogEntry::of(request, &view.settings) {
        entry.note_request(request.headers(), &admission.context, admission.is_traced);
    }
}

impl<S, B, R> Future for ServerFuture<S, B>
where
    S: Service<Request<B>, Response = Response<R>>,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    type Output = Result<Response<Body>, S::Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        if let ServerSpan::None = this.span {
            return this.progress.poll(cx);
        }

        if let ServerSpan::Undecided = this.span
            && let ProgressProjection::Waiting { waiting: Some(waiting) } = this.progress.as_mut().project()
        {
            *this.span = ServerSpan::on_first_poll(&waiting.request, &waiting.view.settings);
            waiting.admission.is_traced = !matches!(this.span, ServerSpan::None);
        }
        let mut answer = ready!(this.span.in_scope(|| this.progress.poll(cx)));
        std::mem::take(this.span).answered(&mut answer);
        Poll::Ready(answer)
    }
}

impl<S, B, R> Future for Progress<S, B, S::Future>
where
    S: Service<Request<B>, Response = Response<R>>,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    type Output = Result<Response<Body>, S::Error>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        loop {
            match self.as_mut().project() {
                ProgressProjection::Running { future, serving, removed_keys } => {
                    if let Some(keys) = removed_keys.take() {
                        keys.before_first_poll();
                    }
                    return match serving.in_context(|| future.poll(cx)) {
                        Poll::Ready(Ok(response)) => Poll::Ready(Ok(serving.respond(response))),
                        Poll::Ready(Err(error)) => {
                            serving.end(Outcome::Error);
                            Poll::Ready(Err(error))
                        }
                        Poll::Pending => Poll::Pending,
                    };
                }
                ProgressProjection::Waiting { waiting } => {
                    let Some(pending) = waiting else { return Poll::Pending };
                    let waited = ready!(pending.wait.as_mut().poll(cx));
                    if let Some(waiting) = waiting.take() {
                        self.set(Self::resumed(*waiting, waited));
                    }
                }
                ProgressProjection::Refused { response } => {
                    return response.take().map_or(Poll::Pending, |response| Poll::Ready(Ok(*response)));
                }
            }
        }
    }
}

impl<S: Service<Request<B>>, B> fmt::Debug for ServerFuture<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerFuture").finish_non_exhaustive()
    }
}
