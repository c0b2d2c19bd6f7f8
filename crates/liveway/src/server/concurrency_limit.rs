//! Limiting how many requests run at once.

use std::sync::Arc;
use std::time::Duration;

use liveway_policy::request::Request;
use liveway_policy::service::ConcurrencyLimit;
use liveway_policy::{Reason, Refusal};
use tower::Layer;

use super::admission::{Admission, Verdict, Waited};
use super::policies::Policies;
use super::{ServerLayer, ServerService, Steps};
use crate::clock::Clock;
use crate::state::concurrency::{ConcurrencyLimiter, Permits};

/// Applies this service's `concurrencyLimitPolicies`. A request that gets no permit within `maxWaitMs`
/// gets 429, or `RESOURCE_EXHAUSTED`.
///
/// It limits how many requests run at once, where [`RateLimitLayer`](crate::layer::RateLimitLayer)
/// limits how many may begin in a given time. Unlike Tower's `ConcurrencyLimitLayer`, it refuses instead
/// of being unready, all routes share its permits, and a permit is held until the response body ends or
/// is dropped. A [`Session`](crate::Session) holds it for a WebSocket.
///
/// With `realizeType: Adaptive`, `maxConcurrency` is only a ceiling. When requests begin to queue inside the
/// service, the limit falls to what the service can do at once.
///
/// ```
/// use liveway::{Document, Governance, layer::ConcurrencyLimitLayer};
/// # use tower::ServiceExt;
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let policy = "
/// name: orders
/// groups:
///   - defaultGroup: true
///     servicePolicy:
///       concurrencyLimitPolicies: [{ maxConcurrency: 1 }]
/// ";
/// let governance = Governance::builder("orders").policy(Document::new("orders.yaml", policy)).build().await?;
/// let app = axum::Router::new().fallback(async || "hello").layer(ConcurrencyLimitLayer::new(&governance));
/// let get = || app.clone().oneshot(http::Request::new(String::new()));
///
/// let unread = get().await?;
/// assert_eq!(get().await?.status(), 429);
/// drop(unread);
/// assert_eq!(get().await?.status(), 200);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct ConcurrencyLimitLayer(pub(crate) ServerLayer);

impl ConcurrencyLimitLayer {
    /// One layer with the steps of both: see [`ServerLayer::and`].
    pub fn and(self, other: impl Into<ServerLayer>) -> ServerLayer {
        self.0.and(other)
    }
}

impl From<ConcurrencyLimitLayer> for ServerLayer {
    fn from(layer: ConcurrencyLimitLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for ConcurrencyLimitLayer {
    type Service = ServerService<S>;

    fn layer(&self, inner: S) -> ServerService<S> {
        self.0.layer(inner)
    }
}

/// Takes a permit of each limit that matches, and waits at the first that has none free. The permits of
/// adaptive limits come last, so that a request holds none of them while it waits for another.
#[inline]
pub(super) fn acquire(
    admission: &mut Admission,
    policies: Policies<'_>,
    request: &Request<'_>,
    clock: Clock,
) -> Result<Verdict, Refusal> {
    if !admission.steps.contains(Steps::CONCURRENCY_LIMIT) {
        return Ok(Verdict::Pass);
    }

    let all = || {
        policies
            .iter()
            .flat_map(|(policy, limits)| policy.concurrency_limits.iter().zip(&limits.concurrency_limiters))
    };
    for (limit, limiter) in all().skip(admission.concurrency_limits_passed) {
        admission.concurrency_limits_passed += 1;
        if limit.when.matches(request, &admission.context.data().keys)
            && let Verdict::Wait(permit) = acquire_fixed(admission, limit, limiter, request, clock)?
        {
            return Ok(Verdict::Wait(permit));
        }
    }

    for (limit, limiter) in all() {
        if let Some(adaptive) = &limiter.adaptive
            && limit.when.matches(request, &admission.context.data().keys)
        {
            let time_left = time_left(admission);
            let verdict =
                admission.hold.adaptive_tickets.acquire(adaptive, limit.max_wait, time_left, clock)?;
            if let Verdict::Wait(ticket) = verdict {
                return Ok(Verdict::Wait(ticket));
            }
        }
    }
    Ok(Verdict::Pass)
}

/// Takes one of the `maxConcurrency` permits.
#[inline]
fn acquire_fixed(
    admission: &mut Admission,
    limit: &ConcurrencyLimit,
    limiter: &ConcurrencyLimiter,
    request: &Request<'_>,
    clock: Clock,
) -> Result<Verdict, Refusal> {
    let now = || admission.now.unwrap_or_else(|| clock.now());
    let held = &mut admission.hold.permits;
    let take_or_wait_for = |permits: &Arc<Permits>| {
        if held.iter().any(|permit| permit.is_of(permits)) {
            return None;
        }
        let Some(permit) = permits.try_acquire() else { return Some(permits.clone()) };
        held.push(permit);
        None
    };
    let keys = &admission.context.data().keys;
    let Some(exhausted) = limiter.with_permits(request, keys, now, take_or_wait_for) else {
        return Ok(Verdict::Pass);
    };

    // An adaptive limit that is at its ceiling is full too.
    if let Some(adaptive) = &limiter.adaptive
        && limit.per.is_none()
    {
        adaptive.note_full(clock.now());
    }
    if limit.max_wait.is_zero() {
        return Err(Reason::ConcurrencyLimited.into());
    }
    let acquiring = exhausted.acquire(limit.max_wait.min(time_left(admission)));
    Ok(Verdict::Wait(Box::pin(async { acquiring.await.map(Waited::Permit) })))
}

fn time_left(admission: &Admission) -> Duration {
    admission.context.time_left().unwrap_or(Duration::MAX)
}
