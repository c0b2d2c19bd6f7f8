//! Which rate limits a request meets, and what they decide about it.

use std::sync::Arc;
use std::time::Duration;

use liveway_policy::keys::Keys;
use liveway_policy::request::Request;
use liveway_policy::service::{Algorithm, RateLimit};
use liveway_policy::{Reason, Refusal};
use smallvec::SmallVec;

use crate::clock::{Clock, Nanos, nanos};
use crate::state::rate_limit::{RateLimiter, reserve_all};

/// The limiters that apply to a request, each with the longest wait that it allows.
pub(crate) type Matching<'a> = SmallVec<[(&'a Arc<RateLimiter>, Nanos); 4]>;

/// Adds the limiters whose limit's conditions the request meets, each once.
/// `limiters` has one for each of `limits`.
///
/// No limiter is allowed a longer wait than `time_left`, the time until the request's deadline.
#[inline(always)]
pub(crate) fn add_matching<'a>(
    matching: &mut Matching<'a>,
    limits: &[RateLimit],
    limiters: &'a [Arc<RateLimiter>],
    request: &Request<'_>,
    keys: &Keys,
    time_left: Nanos,
) {
    for (limit, limiter) in limits.iter().zip(limiters) {
        let is_new = matching.iter().all(|(known, _)| !Arc::ptr_eq(known, limiter));
        if is_new && limit.when.matches(request, keys) {
            matching.push((limiter, max_wait(limit).min(time_left)));
        }
    }
}

/// The longest wait that a limit allows.
#[inline]
fn max_wait(limit: &RateLimit) -> Nanos {
    let max_wait = nanos(limit.max_wait);
    // A leaky bucket spaces its permits evenly, so a cap on its waiters is a cap on the wait.
    if let Algorithm::LeakyBucket { waiters: Some(waiters) } = limit.algorithm
        && let Some(window) = limit.windows.first()
    {
        let interval = nanos(window.length).div_ceil(window.threshold.into());
        return max_wait.min(interval.saturating_mul(waiters.into()));
    }
    max_wait
}

/// Takes a permit from every limiter or from none, and returns how long the request must wait for its turn.
#[inline]
pub(crate) fn admit(
    limits: &[(&Arc<RateLimiter>, Nanos)],
    now: Nanos,
    clock: Clock,
) -> Result<Duration, Refusal> {
    // Another thread may have moved a limiter on to a time just after `now`. So a request is refused only
    // after a second try, with a fresh reading of the clock.
    let wait = reserve_all(limits, now).or_else(|_| reserve_all(limits, clock.now()));
    wait.map(Duration::from_nanos).map_err(refusal)
}

/// The refusal of a request that could be admitted after `retry_after`.
pub(super) fn refusal(retry_after: Nanos) -> Refusal {
    Refusal::from(Reason::RateLimited).after(Duration::from_nanos(retry_after))
}
