//! Keeping calls away from a service, an API or an instance that is failing.
//!
//! The `SERVICE` and `API` breakers are asked here. An instance's breakers are asked when it is picked, and
//! `judge.rs` tells all of them the outcome.

mod tickets;

use http::{Request, Response};
use liveway_policy::service::{Breaker as BreakerPolicy, Degrade};
use liveway_policy::{Reason, Refusal};
use tower::Layer;

pub(super) use self::tickets::{Breakers, Tickets};
use super::attempt::Attempt;
use super::call::Call;
use super::failure::{AttemptFailure, OwnAnswer};
use super::{ClientLayer, ClientService, Steps};
use crate::protocol::body::Body;
use crate::protocol::reply;

/// Applies the `circuitBreakPolicies` of the service called.
///
/// An open `INSTANCE` breaker takes its instance out of the choice. An open `SERVICE` or `API` breaker
/// answers the call itself: with its `degradeConfig`, or else with 503 or `UNAVAILABLE`. Each attempt
/// counts, wherever this layer stands in the stack.
///
/// It never retries, so the calls that open a breaker still fail. [`FailoverLayer`](crate::layer::FailoverLayer)
/// saves those.
///
/// ```
/// use liveway::{Body, Document, Governance, layer::BreakerLayer};
/// use tower::{Layer, ServiceExt, service_fn};
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let policy = "
/// name: stock
/// groups:
///   - defaultGroup: true
///     servicePolicy:
///       circuitBreakPolicies: [{ level: SERVICE, errorCodes: [500], minCallsThreshold: 2 }]
/// ";
/// let governance = Governance::builder("shop").policy(Document::new("stock.yaml", policy)).build().await?;
/// let failing = service_fn(async |_| http::Response::builder().status(500).body(Body::empty()));
/// let client = BreakerLayer::new(&governance).layer(failing);
///
/// // The third call is not sent.
/// for status in [500, 500, 503] {
///     let request = http::Request::get("http://stock/").body(Body::empty())?;
///     assert_eq!(client.clone().oneshot(request).await?.status(), status);
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct BreakerLayer(pub(crate) ClientLayer);

impl BreakerLayer {
    /// One layer with the steps of both: see [`ClientLayer::and`].
    pub fn and(self, other: impl Into<ClientLayer>) -> ClientLayer {
        self.0.and(other)
    }
}

impl From<BreakerLayer> for ClientLayer {
    fn from(layer: BreakerLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for BreakerLayer {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> ClientService<S> {
        self.0.layer(inner)
    }
}

/// Asks the `SERVICE` and `API` breakers for their tickets.
#[inline]
pub(super) fn admit(attempt: &mut Attempt<'_>, request: &Request<Body>) -> Result<(), Box<AttemptFailure>> {
    let call = attempt.call;
    if !call.steps.contains(Steps::BREAKER) || call.effective.breakers.is_empty() {
        return Ok(());
    }
    let now = attempt.now;
    let passed = attempt.reserve().pass_service_breakers(&call.policy_request(request), now);
    passed.map_err(|open| answer_of_open(call, open, request.uri().path()))
}

#[cold]
fn answer_of_open(call: &Call<'_>, breaker: &BreakerPolicy, path: &str) -> Box<AttemptFailure> {
    if let Some(response) = breaker.degrade.as_ref().and_then(|degrade| degraded(call, degrade, path)) {
        return AttemptFailure::own(response, OwnAnswer::Degraded);
    }
    let cause = format_args!("The circuit breaker `{}` is open.", breaker.key);
    AttemptFailure::refused(call, Refusal::from(Reason::CircuitOpen).because(cause))
}

/// `None` for a gRPC call whose reply the registered descriptors cannot write.
fn degraded(call: &Call<'_>, degrade: &Degrade, path: &str) -> Option<Response<Body>> {
    if !call.is_grpc {
        return Some(reply::degraded_http(degrade));
    }
    let message = call.settings().descriptors.encode_reply(path, &degrade.body)?;
    Some(reply::degraded_grpc(degrade, &message))
}
