//! What a client layer does with a request when it arrives: call a service, take its part in the call of
//! a layer further out, or pass the request on.

use std::pin::Pin;
use std::sync::Arc;

use http::{Request, Response};
use liveway_policy::route::edge::Origin;

use super::attempt::Plan;
use super::call::Call;
use super::failure::AttemptFailure;
use super::inner::{Inner, forward};
use super::nesting::{Handoff, Inside, Nesting};
use super::report::Report;
use super::spans::DirectSpan;
use super::{Steps, propagate, stack};
use crate::context::Context;
use crate::protocol::body::Body;
use crate::protocol::error::CallError;
use crate::runtime::Runtime;
use crate::runtime::view::View;
use crate::transport::{Endpoint, ExternalAttempt};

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
    // A layer in the middle only adds its steps, for the innermost to take. Failover must run where it stands.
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
    let endpoint = request.extensions().get::<Endpoint>();
    if endpoint.is_some_and(|endpoint| endpoint.is_target_of(request.uri())) || ExternalAttempt::is(&request)
    {
        return Box::pin(forward(inner, request));
    }

    let new_call = NewCall::of(&mut request, runtime, steps, inside);
    Box::pin(call_as_outermost_layer(new_call, inner, request))
}

/// What the outermost layer settles when it is called, before its future runs.
struct NewCall {
    view: Arc<View>,
    context: Context,
    /// False if no context was given or current, so that `context` has only OpenTelemetry's baggage.
    had_context: bool,
    steps: Steps,
    inside: Option<Arc<Inside>>,
}

/// In the extensions of a request to a host that is no known service. A layer further in may yet turn that
/// host into a service, and then the call must have the steps of all our layers.
#[derive(Clone)]
struct UnusedSteps {
    steps: Steps,
    context: Context,
}

impl NewCall {
    #[inline]
    fn of(
        request: &mut Request<Body>,
        runtime: &Runtime,
        mut steps: Steps,
        inside: Option<&Arc<Inside>>,
    ) -> Self {
        let mut given = request.extensions().get::<Context>().cloned();
        if let Some(outer) = request.extensions_mut().remove::<UnusedSteps>() {
            steps |= outer.steps;
            given = given.or(Some(outer.context));
        }

        let view = runtime.store.view.load_full();
        let context = given.unwrap_or_else(Context::current);
        let had_context = !context.is_empty();
        Self {
            context: view.settings.with_otel_baggage(context),
            view,
            had_context,
            steps,
            inside: inside.cloned(),
        }
    }

    /// Behind a `Buffer`, a layer is called in the worker's task. That has the caller's span but not its
    /// context, which shows only when the caller polls the future.
    #[inline]
    fn look_again_for_context(&mut self) {
        if self.had_context {
            return;
        }
        let current = Context::current();
        if !current.is_empty() || self.context.is_empty() {
            self.context = self.view.settings.with_otel_baggage(current);
        }
    }
}

#[inline]
#[expect(clippy::manual_async_fn, reason = "an async fn would keep a second copy of the request")]
fn call_as_outermost_layer<S: Inner>(
    mut new_call: NewCall,
    mut inner: S,
    mut request: Request<Body>,
) -> impl Future<Output = CallResult> {
    async move {
        new_call.look_again_for_context();
        let NewCall { view, mut context, steps, inside, .. } = new_call;
        let Some(target) = view.snapshot.target_of(request.uri()) else {
            let span = start_span_for_unknown_host(&mut request, &context, inside.as_deref(), &view);
            if inside.is_some() {
                // The keys on the request are about to be removed. A key that is too long is simply lost.
                let _ = propagate::read_keys(&mut context, request.headers_mut(), &view.settings);
                request.extensions_mut().insert(UnusedSteps { steps, context });
            }
            return Box::pin(DirectSpan::around(span, call_unknown_host(steps, inner, request))).await;
        };

        let nesting = Nesting::new(None, steps, inside);
        let keys = propagate::read_keys(&mut context, request.headers_mut(), &view.settings);
        let call = Call::new(&view, target, context, &request, steps);
        if let Err(refusal) = keys {
            return Report::begin(&call, &nesting, &request)
                .fail(&call, AttemptFailure::refused(&call, refusal));
        }
        stack::run(&call, Plan::default(), &nesting, &mut inner, &mut request).await
    }
}

/// In the extensions of a request to an unknown host for which a layer has started a span.
#[derive(Clone)]
struct HasSpan;

/// Of several layers, the innermost starts the span, as far as they can tell which that is.
#[cold]
fn start_span_for_unknown_host(
    request: &mut Request<Body>,
    context: &Context,
    inside: Option<&Inside>,
    view: &View,
) -> Option<DirectSpan> {
    let extensions = request.extensions();
    let has_span = extensions.get::<HasSpan>().is_some() || extensions.get::<Endpoint>().is_some();
    if has_span || inside.is_some_and(Inside::is_layer) {
        return None;
    }
    let span = DirectSpan::start(request, context, Origin::Service, &view.settings)?;
    request.extensions_mut().insert(HasSpan);
    Some(span)
}

/// Sends a request as it is, but for its routing keys.
async fn call_unknown_host<S: Inner>(steps: Steps, inner: S, mut request: Request<Body>) -> CallResult {
    if steps.contains(Steps::PROPAGATE) {
        propagate::remove_keys(request.headers_mut());
    }
    // If it is an attempt that a layer has sent elsewhere, such as to a proxy, its errors are still that attempt's.
    let is_attempt = request.extensions_mut().remove::<Endpoint>().is_some();
    forward(inner, request).await.map_err(|error| if is_attempt { error } else { error.ending_a_call() })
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
        let new_call = NewCall { view: outer.view.clone(), context, had_context: true, steps, inside };
        return Box::pin(call_as_outermost_layer(new_call, inner, request)).await;
    }

    let plan = outer.take_over(&mut request);
    if plan.taken.contains(Steps::PROPAGATE) {
        propagate::withdraw_keys(&outer.context, request.headers_mut(), &outer.view);
    }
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
        return Report::begin(&call, &nesting, &request).fail(&call, AttemptFailure::refused(&call, refusal));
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
) -> super::GatewayCall {
    let nesting = Nesting::new(None, Steps::all(), None);
    let result = match transport.as_pool() {
        Some(pool) => stack::run(call, Plan::default(), &nesting, &mut pool.clone(), request).await,
        None => Box::pin(stack::run(call, Plan::default(), &nesting, &mut transport.clone(), request)).await,
    };
    super::GatewayCall::of(result)
}
