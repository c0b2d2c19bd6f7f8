//! Trying again, within one deadline and the service's retry budget.

pub(super) mod hedge;
mod hold;
mod pauses;
mod resends;
mod retries;
mod wait;

use http::HeaderMap;
use liveway_policy::service::Mode;
use liveway_policy::{Reason, Refusal};
use tower::Layer;

pub(super) use self::hold::Hold;
pub(super) use self::retries::{PEEK_TIME, Retries};
pub(super) use self::wait::AskedWait;
use super::attempt::Attempt;
use super::call::Call;
use super::failure::{AttemptFailure, OwnAnswer};
use super::propagate::header_value;
use super::report::refusal_for;
use super::{ClientLayer, ClientService};
use crate::clock::NEVER;
use crate::protocol::error::CallErrorKind;
use crate::protocol::{deadline, grpc, reply};

/// Applies the `clusterPolicy` of the service called: one deadline for the whole call, and retries on
/// other instances.
///
/// A request that never ran is sent again under any policy. One that may have run is retried only if the policy
/// allows its method, and within a budget for each service. The layers inside this one run for each attempt,
/// and those outside it once for the call.
///
/// With `hedgeDelay`, a call that is safe to run twice also goes to a second instance while the first is slow.
///
/// While `liveway shift` moves a user, this layer holds the user's writes for up to 5 seconds, and then sends them
/// to the new unit.
///
/// Unlike Tower's `RetryLayer`, it can replay a body that streams, and it avoids the instances that it has
/// tried. It saves the call at hand, where [`BreakerLayer`](crate::layer::BreakerLayer) keeps later calls
/// away from what is failing.
///
/// ```
/// use liveway::{Body, Document, Governance, layer::FailoverLayer};
/// use tower::{Layer, ServiceExt, service_fn};
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let policy = "
/// - name: stock
///   groups:
///     - defaultGroup: true
///       servicePolicy:
///         clusterPolicy: { type: failover, retryPolicy: { retry: 1, interval: 1, errorCodes: [503] } }
/// - instances: [{ service: stock, address: 'sick:80' }, { service: stock, address: 'well:80' }]
/// ";
/// let governance = Governance::builder("shop").policy(Document::new("stock.yaml", policy)).build().await?;
/// let network = service_fn(async |request: http::Request<Body>| {
///     let status = if request.uri().host() == Some("sick") { 503 } else { 200 };
///     http::Response::builder().status(status).body(Body::empty())
/// });
/// let client = FailoverLayer::new(&governance).layer(network);
///
/// for _ in 0..10 {
///     let request = http::Request::get("http://stock/").body(Body::empty())?;
///     assert_eq!(client.clone().oneshot(request).await?.status(), 200);
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct FailoverLayer(pub(crate) ClientLayer);

impl FailoverLayer {
    /// One layer with the steps of both: see [`ClientLayer::and`].
    pub fn and(self, other: impl Into<ClientLayer>) -> ClientLayer {
        self.0.and(other)
    }
}

impl From<FailoverLayer> for ClientLayer {
    fn from(layer: FailoverLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for FailoverLayer {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> ClientService<S> {
        self.0.layer(inner)
    }
}

/// Tells the instance how long the attempt has and, for gRPC, how many attempts it may have seen before.
#[inline]
pub(super) fn write_headers(attempt: &Attempt<'_>, headers: &mut HeaderMap) -> Result<(), Refusal> {
    let is_grpc = attempt.call.is_grpc;
    let too_many_headers = |_| Refusal::from(Reason::BadRequest);

    if is_grpc && attempt.plan.earlier_sent > 0 {
        headers
            .try_insert(grpc::PREVIOUS_ATTEMPTS, attempt.plan.earlier_sent.into())
            .map_err(too_many_headers)?;
    }
    if attempt.time_limit != NEVER {
        let left = attempt.time_limit.saturating_sub(attempt.now);
        let value = header_value(|out| deadline::write(left, out)).ok_or(Reason::BadRequest)?;
        headers.try_insert(deadline::header(is_grpc), value).map_err(too_many_headers)?;
    }
    Ok(())
}

/// What becomes of a call's last failure. Under `failsafe`, an empty success takes the place of a refusal
/// or of a transport's error.
#[cold]
pub(super) fn give_up(call: &Call<'_>, failure: Box<AttemptFailure>) -> Box<AttemptFailure> {
    if call.retry.mode != Mode::Failsafe {
        return failure;
    }
    let (refusal, kind) = match &*failure {
        AttemptFailure::Error(error) if error.kind() != CallErrorKind::Middleware => {
            (Some(refusal_for(&call.target.service.name, error)), OwnAnswer::InPlaceOfError)
        }
        AttemptFailure::Own { response, kind: OwnAnswer::Refused | OwnAnswer::AttemptTimedOut } => {
            (response.extensions().get().cloned(), OwnAnswer::Degraded)
        }
        _ => return failure,
    };
    match refusal {
        Some(refusal) => AttemptFailure::own(reply::empty_success(refusal, call.is_grpc), kind),
        None => failure,
    }
}
