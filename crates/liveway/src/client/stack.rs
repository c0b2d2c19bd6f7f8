//! The client stack, from top to bottom.
//!
//! A call's future is allocated and its request moved once. So the steps work in place and do not
//! await, and what seldom happens has a future of its own in a box.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use http::{Request, Response};
use liveway_policy::keys::{self, Forms, Keys};

use super::failover::Ended;
use super::job::Job;
use super::relay::Relay;
use super::{Inner, Step};
use crate::context;
use crate::context::Context;
use crate::protocol::body::Body;
use crate::protocol::error::CallError;
use crate::runtime::view::View;
use crate::transport::CONNECTING;

#[inline]
#[expect(clippy::manual_async_fn, reason = "an async fn would keep a second copy of the request")]
pub(super) fn call<S: Inner>(
    view: Arc<View>,
    steps: Step,
    context: Context,
    mut inner: S,
    mut request: Request<Body>,
) -> impl Future<Output = Result<Response<Body>, CallError>> {
    async move {
        let relay = if request.extensions().is_empty() { None } else { Relay::take(&mut request) };
        let (view, target) = match &relay {
            Some(relay) => (&relay.shared.view, Some(&relay.shared.target)),
            None => (&view, view.snapshot.target_of(request.uri())),
        };
        let Some(target) = target else {
            return Box::pin(call_outside(steps, &mut inner, &mut request)).await;
        };
        // Behind a `Buffer`, `call` runs in the worker's task and the future in the caller's.
        let context = if context.is_empty() {
            context::for_call(None, view.settings.bridged, &view.settings.outside_keys)
        } else {
            context
        };
        let mut job = Job::new(view, target, context, &request, steps);
        if let Some(relay) = &relay {
            job.join(relay);
        }
        job.run(&mut inner, &mut request).await
    }
}

/// A host that is no known service gets no routing keys, not even those that a propagator has added.
async fn call_outside<S: Inner>(
    steps: Step,
    inner: &mut S,
    request: &mut Request<Body>,
) -> Result<Response<Body>, CallError> {
    if steps.contains(Step::PROPAGATE) && request.headers().keys().any(keys::is_carrier) {
        let mut own = Keys::default();
        let _ = own.read(request.headers(), Forms::NEITHER);
        keys::strip(request.headers_mut(), &own.foreign);
    }
    poll_fn(|cx| inner.poll_ready(cx)).await?;
    // It may be made on behalf of another call, which must not take this connection for its own.
    let mut answer = pin!(inner.call(std::mem::take(request)));
    let answer = poll_fn(|cx| {
        let (outer, polled) = (CONNECTING.get(), answer.as_mut().poll(cx));
        CONNECTING.set(outer);
        polled
    });
    Ok(answer.await.map_err(CallError::of_service)?.map(Body::new))
}

impl Job<'_> {
    #[inline]
    pub(crate) async fn run<S: Inner>(
        &mut self,
        inner: &mut S,
        request: &mut Request<Body>,
    ) -> Result<Response<Body>, CallError> {
        if let Err(ended) = self.start(request) {
            return self.finish(ended);
        }
        // The user decides the route, so it is found before the body is recorded or sent.
        if let Some(expression) = self.effective.live.expression.as_ref().filter(|_| self.outermost)
            && let Err(ended) = Box::pin(self.find_user(expression, request)).await
        {
            return self.finish(ended);
        }
        self.prepare_attempts(request);
        loop {
            let ended = match self.attempt(inner, request).await {
                Ok(response) => return Ok(response),
                Err(ended) => ended,
            };
            if let Err(last) = Box::pin(self.fail_over(ended, request)).await {
                return self.finish(last);
            }
        }
    }

    /// `Ok` is the response as the caller gets it, and `Err` whatever failover may want to try again.
    #[inline]
    async fn attempt<S: Inner>(
        &mut self,
        inner: &mut S,
        request: &mut Request<Body>,
    ) -> Result<Response<Body>, Box<Ended>> {
        // An open breaker answers before anything is waited for or spent.
        self.pass_breakers(request)?;
        if self.is_limited()
            || !poll_fn(|cx| Poll::Ready(inner.poll_ready(cx))).await.map_err(Ended::failed)?.is_ready()
        {
            Box::pin(self.wait_for_turn(inner, request)).await?;
        }
        // The instance is picked after those waits, on fresh knowledge.
        self.pick(request)?;
        // A delay counts as the instance's, so that it can trip timeouts and breakers.
        if self.steps.contains(Step::FAULT) && !self.effective.faults.is_empty() {
            Box::pin(self.inject_faults(request)).await?;
        }
        let mut response = {
            let mut answer = pin!({
                let sent = self.address(request)?;
                let _entered = self.attempt_span.enter();
                inner.call(sent)
            });
            poll_fn(|cx| {
                CONNECTING.set(false);
                let polled = self.attempt_span.in_scope(|| answer.as_mut().poll(cx));
                let connecting = if self.outermost { CONNECTING.take() } else { CONNECTING.get() };
                match polled {
                    Poll::Ready(Ok(response)) => Poll::Ready(Ok(response.map(Body::new))),
                    Poll::Ready(Err(error)) => Poll::Ready(Err(self.fail(CallError::of_service(error)))),
                    Poll::Pending => self
                        .alarm
                        .poll(self.limit, self.view.settings.clock, cx)
                        .map(|()| Err(self.expire(connecting))),
                }
            })
            .await?
        };
        match self.receive(&mut response)? {
            None => self.judge(&mut response, None, None)?,
            Some(reading) => Box::pin(self.read_ahead(&mut response, reading)).await?,
        }
        self.hand_over(&mut response);
        Ok(response)
    }
}
