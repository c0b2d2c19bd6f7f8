//! An admitted request, until its response body has ended.

use std::mem::take;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderMap, Response, Version};
use pin_project_lite::pin_project;
use tower::BoxError;

use super::adaptive_limit::Ending;
use super::admission::{Admission, Hold};
use super::shared::RefusedBy;
use crate::context::Attached;
use crate::protocol::body::{Body, Foreign, Polled, pass_hints};
use crate::protocol::error::CallError;
use crate::protocol::grpc;
use crate::protocol::unserved::Unserved;
use crate::runtime::counters::{Outcome, Timer};
use crate::runtime::quota_headers::QuotaHeaders;
use crate::runtime::settings::GovernanceId;

/// What stays with a request while its handler runs, and then with its response body.
pub(super) struct Serving {
    context: Attached,
    hold: Hold,
    /// Taken when the outcome is known. Dropping it before that counts the request as cancelled.
    timer: Option<Timer>,
    quota_headers: QuotaHeaders,
    is_grpc: bool,
    governance: GovernanceId,
}

impl Serving {
    #[inline]
    pub(super) fn new(admission: Admission, governance: GovernanceId) -> Self {
        let Admission { context, owns_context, mut hold, timer, quota_headers, is_grpc, .. } = admission;
        hold.adaptive_tickets.start();
        let context = if owns_context { Attached::new(context) } else { Attached::default() };
        Self { context, hold, timer, quota_headers, is_grpc, governance }
    }

    /// Does `work` with the request's context current.
    #[inline]
    pub(super) fn in_context<T>(&mut self, work: impl FnOnce() -> T) -> T {
        self.context.run(work)
    }

    /// Counts the request, unless it has been counted, and gives back what it holds.
    #[inline]
    pub(super) fn end(&mut self, outcome: Outcome) {
        self.count(outcome);
        self.hold.adaptive_tickets.end(Ending::Failed);
        self.hold.release();
    }

    #[inline]
    fn count(&mut self, outcome: Outcome) {
        if let Some(timer) = self.timer.take() {
            timer.stop(outcome);
        }
    }

    /// The handler's response as the caller gets it. Its body takes over what is still held.
    #[inline]
    pub(super) fn respond<R>(&mut self, mut response: Response<R>) -> Response<Body>
    where
        R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    {
        // A response that a call has got may have its instance's version. The server puts in its connection's.
        *response.version_mut() = Version::default();
        self.quota_headers.write(response.headers_mut());
        if let Some(outcome) = self.outcome_of_head(&response) {
            self.count(outcome);
        }
        if !self.hold.adaptive_tickets.is_empty() {
            self.tell_adaptive_limits(&response);
        }
        if Unserved::may_be_in(&response, self.is_grpc) && !self.is_own_refusal(&response) {
            Unserved::remove(response.headers_mut());
        }

        let has_nothing_to_keep = self.hold.is_empty() && self.timer.is_none() && self.context.is_empty();
        if response.body().is_end_stream() || has_nothing_to_keep {
            self.hold.release();
            return response.map(Body::new);
        }
        let serving = Self {
            context: take(&mut self.context),
            hold: take(&mut self.hold),
            timer: self.timer.take(),
            quota_headers: QuotaHeaders::default(),
            ..*self
        };
        response.map(|inner| Body::boxed(ServedBody { inner: Foreign { inner }, serving }))
    }

    fn tell_adaptive_limits<R: http_body::Body>(&mut self, response: &Response<R>) {
        if self.is_own_refusal(response) {
            self.hold.adaptive_tickets.end(Ending::Unmeasured);
        } else {
            self.hold.adaptive_tickets.answered(response, self.is_grpc);
        }
    }

    /// Ends a request whose body has come whole, with or without `trailers`.
    fn complete(&mut self, trailers: Option<&HeaderMap>) {
        if !self.hold.adaptive_tickets.is_empty() {
            let ending =
                if self.is_grpc { trailers.map_or(Ending::Failed, Ending::of_grpc) } else { Ending::Served };
            self.hold.adaptive_tickets.end(ending);
        }
        // Only a gRPC call is still uncounted here, and one that ends without trailers has failed.
        self.end(trailers.map_or(Outcome::Error, grpc_outcome));
    }

    /// Whether a layer further in has refused the request, so that its handler has not run.
    #[inline]
    fn is_own_refusal<R>(&self, response: &Response<R>) -> bool {
        response.extensions().get() == Some(&RefusedBy(self.governance))
    }

    /// `None` if a gRPC status is still to come.
    #[inline]
    fn outcome_of_head<R: http_body::Body>(&self, response: &Response<R>) -> Option<Outcome> {
        if self.is_own_refusal(response) {
            Some(Outcome::Refused)
        } else if !self.is_grpc {
            Some(if response.status().is_server_error() { Outcome::Error } else { Outcome::Ok })
        } else if response.body().is_end_stream() {
            Some(grpc_outcome(response.headers()))
        } else {
            None
        }
    }
}

fn grpc_outcome(fields: &HeaderMap) -> Outcome {
    if grpc::status(fields) == Some(grpc::OK) { Outcome::Ok } else { Outcome::Error }
}

pin_project! {
    /// A response body that runs in its request's context, and keeps what the request holds.
    struct ServedBody<R> {
        #[pin]
        inner: Foreign<R>,
        serving: Serving,
    }
}

impl<R: http_body::Body<Error: Into<BoxError>>> http_body::Body for ServedBody<R> {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let mut this = self.project();
        let frame = ready!(this.serving.in_context(|| this.inner.as_mut().poll_frame(cx)));

        match &frame {
            Some(Ok(frame)) if frame.is_trailers() || this.inner.is_end_stream() => {
                this.serving.complete(frame.trailers_ref());
            }
            Some(Ok(_)) => {}
            Some(Err(_)) => this.serving.end(Outcome::Error),
            None => this.serving.complete(None),
        }
        Poll::Ready(frame)
    }

    pass_hints!(inner);
}
