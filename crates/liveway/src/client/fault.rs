//! Injecting delays and errors, to see how a caller copes.

use http::Request;
use liveway_policy::{Reason, Refusal};
use tower::Layer;

use super::attempt::Attempt;
use super::failure::{AttemptFailure, OwnAnswer};
use super::{ClientLayer, ClientService, Steps, judge};
use crate::clock::within;
use crate::protocol::body::Body;
use crate::protocol::reply;

/// Injects the delays and errors of the `faultInjectionPolicies` of the service called.
///
/// A delay counts as the instance's time, so it can trip timeouts and breakers. An injected error is a
/// [`Refusal`]: nothing is sent, [`FailoverLayer`](crate::layer::FailoverLayer) does not retry it, and
/// [`BreakerLayer`](crate::layer::BreakerLayer) does not count it.
///
/// ```
/// use liveway::{Body, Document, Governance, layer::FaultLayer};
/// use tower::{Layer, ServiceExt, service_fn};
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let policy = "
/// name: stock
/// groups:
///   - defaultGroup: true
///     servicePolicy:
///       faultInjectionPolicies:
///         - { type: error, errorCode: 502, conditions: [{ type: query, key: drill, values: ['on'] }] }
/// ";
/// let governance = Governance::builder("shop").policy(Document::new("stock.yaml", policy)).build().await?;
/// let network = service_fn(async |_| http::Response::builder().body(Body::empty()));
/// let client = FaultLayer::new(&governance).layer(network);
///
/// for (url, status) in [("http://stock/", 200), ("http://stock/?drill=on", 502)] {
///     let request = http::Request::get(url).body(Body::empty())?;
///     assert_eq!(client.clone().oneshot(request).await?.status(), status);
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct FaultLayer(pub(crate) ClientLayer);

impl FaultLayer {
    /// One layer with the steps of both: see [`ClientLayer::and`].
    pub fn and(self, other: impl Into<ClientLayer>) -> ClientLayer {
        self.0.and(other)
    }
}

impl From<FaultLayer> for ClientLayer {
    fn from(layer: FaultLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for FaultLayer {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> ClientService<S> {
        self.0.layer(inner)
    }
}

#[inline]
pub(super) fn applies(attempt: &Attempt<'_>) -> bool {
    !attempt.call.effective.faults.is_empty() && attempt.has_yet_to_take(Steps::FAULT)
}

/// Applies each fault that matches and is drawn, in the policy's order, up to the first error.
///
/// The request is only read. It is borrowed uniquely since a `Body` is not `Sync`.
pub(super) async fn inject(
    attempt: &mut Attempt<'_>,
    request: &mut Request<Body>,
) -> Result<(), Box<AttemptFailure>> {
    let call = attempt.call;
    for fault in &call.effective.faults {
        if !fault.when.matches(&call.policy_request(request), call.keys()) || fastrand::f64() >= fault.chance
        {
            continue;
        }

        if let Some(delay) = fault.delay {
            let slept = within(attempt.time_limit, call.clock(), tokio::time::sleep(delay)).await;
            attempt.read_clock();
            if slept.is_none() {
                return Err(judge::timeout(attempt));
            }
        } else if let Some((code, message)) = &fault.error {
            let mut refusal = Refusal::from(Reason::FaultInjected);
            if !message.is_empty() {
                refusal = refusal.because(message);
            }
            let response = reply::refuse_with(refusal, call.is_grpc, u16::try_from(*code).ok());
            return Err(AttemptFailure::own(response, OwnAnswer::Refused));
        }
    }
    Ok(())
}
