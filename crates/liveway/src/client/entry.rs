//! What a client layer does with a request when it arrives: call a service, take its part in the call of
//! a layer further out, or pass the request on.

use std::pin::Pin;
use std::sync::Arc;

use http::{Request, Response};

use super::attempt::Plan;
use super::call::Call;
use super::failure::AttemptFailure;
use super::inner::{Inner, forward};
use super::nesting::{Handoff, Inside, Nesting};
use super::report::Report;
use super::{Steps, propagate, stack};
use crate::context::Context;
use crate::protocol::body::Body;
use crate::protocol::error::CallError;
use crate::runtime::Runtime;
use crate::runtime::view::View;
use crate::transport::Endpoint;

type CallResult = Result<Response<Body>, CallError>;
pub(super) type CallFuture<'a> = Pin<Box<dyn Future<Output = CallResult> + Send + 'a>>;

/// Starts what a layer with these `steps` does with a request. `inside` is `None` if it has every step.
#[inline]
pub(super) fn start<'a, S: Inner + 'a>(
    runtime: &Runtime,
    steps: Steps,
    inside: Option<&Arc<Inside>>,
    inner: S,
    mut request: Request<Body>,
) -> CallFuture<'a> {
    if let Some(handoff) = request.extensions_mut().get_mut::<Handoff>() {
        let adds_failover = steps.difference(handoff.steps).contains(Steps::FAILOVER);
        if !adds_failover && inside.is_some_and(|inside| inside.is_layer()) {
            handoff.steps |= steps;
            return Box::pin(forward(inner, request));
        }
    }
    if let Some(handoff) = request.extensions_mut().remove::<Handoff>() {
        return Box::pin(call_as_inner_layer(handoff, steps, inside.cloned(), inner, request));
    }
    // The layers further out have taken every step, and left nothing to do.
    if request.extensions().get::<Endpoint>().is_some_and(|endpoint| endpoint.is_target_of(request.uri())) {
        return Box::pin(forward(inner, request));
    }

    let view = runtime.store.view.load_full();
    let context = view.settings.context_for_call(request.extensions().get().cloned());
    Box::pin(call_as_outermost_layer(view, context, steps, inside.cloned(), inner, request))
}

#[inline]
#[expect(clippy::manual_async_fn, reason = "an async fn would keep a second copy of the request")]
fn call_as_outermost_layer<S: Inner>(
    view: Arc<View>,
    mut context: Context,
    steps: Steps,
    inside: Option<Arc<Inside>>,
    mut inner: S,
    mut request: Request<Body>,
) -> impl Future<Output = CallResult> {
    async move {
        let Some(target) = view.snapshot.target_of(request.uri()) else {
            if steps.contains(Steps::PROPAGATE) {
                propagate::remove_keys(request.headers_mut());
            }
            request.extensions_mut().remove::<Endpoint>();
            return Box::pin(forward(inner, request)).await;
        };

        // Behind a `Buffer`, `start` runs in the worker's task, and only this future in the caller's.
        if context.is_empty() {
            context = view.settings.context_for_call(None);
        }
        let nesting = Nesting::new(None, steps, inside);
        let keys = propagate::read_keys(&mut context, request.headers_mut(), &view.settings);

        let call = Call::new(&view, target, context, &request, steps);
        if let Err(refusal) = keys {
            return Report::begin(&call, &nesting).fail(&call, AttemptFailure::refused(&call, refusal));
        }
        stack::run(&call, Plan::default(), &nesting, &mut inner, &mut request).await
    }
}

async fn call_as_inner_layer<S: Inner>(
    handoff: Handoff,
    own_steps: Steps,
    inside: Option<Arc<Inside>>,
    mut inner: S,
    mut request: Request<Body>,
) -> CallResult {
    let outer = &handoff.attempt;
    let steps = handoff.steps | own_steps;
    // A layer between may have given the request a context of its own.
    let mut context = request.extensions().get().unwrap_or(&outer.context).clone();

    // A layer between may also have sent it to another host. That makes a new call.
    if !outer.is_still_the_target_of(&request) {
        return Box::pin(call_as_outermost_layer(outer.view.clone(), context, steps, inside, inner, request))
            .await;
    }

    let plan = outer.take_over(&mut request);
    let nesting = Nesting::new(Some(outer.clone()), steps, inside);
    let keys = propagate::read_keys(&mut context, request.headers_mut(), &outer.view.settings);

    let mut call = Call::new(&outer.view, &outer.target, context, &request, steps);
    if handoff.steps.contains(Steps::FAILOVER) {
        call = call.under_outer_failover(outer.deadline);
    }
    // The outermost layer has read the user from the body, and that wins over a header.
    if call.effective.live.expression.is_some() {
        call = call.for_user(outer.context.user().unwrap_or_default());
    }
    if let Err(refusal) = keys {
        return Report::begin(&call, &nesting).fail(&call, AttemptFailure::refused(&call, refusal));
    }
    stack::run(&call, plan, &nesting, &mut inner, &mut request).await
}

/// Makes a call that the gateway has described, with every step.
#[cfg(feature = "gateway")]
#[inline]
pub(crate) async fn call_for_gateway(
    call: &Call<'_>,
    transport: &crate::transport::Transport,
    request: &mut Request<Body>,
) -> CallResult {
    let nesting = Nesting::new(None, Steps::all(), None);
    match transport.as_pool() {
        Some(pool) => stack::run(call, Plan::default(), &nesting, &mut pool.clone(), request).await,
        None => Box::pin(stack::run(call, Plan::default(), &nesting, &mut transport.clone(), request)).await,
    }
}
