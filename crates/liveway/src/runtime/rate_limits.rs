//! Which rate limits a request meets, and what they decide about it.

use std::sync::Arc;
use std::time::Duration;

use liveway_policy::keys::Keys;
use liveway_policy::request::Request;
use liveway_policy::service::{Algorithm, RateLimit};
use liveway_policy::{Reason, Refusal};
use smallvec::SmallVec;

use crate::clock::{Clock, Nanos, nanos};
use crate::state::rate_limit::{Limiter, reserve_all};

/// The limits that match a request, each with the longest wait that it allows.
pub(crate) type Matching<'a> = SmallVec<[(&'a Arc<Limiter>, Nanos); 4]>;

/// No wait is longer than the time that the request has `left`.
#[inline(always)]
pub(crate) fn matching<'a>(
    limits: &[RateLimit],
    limiters: &'a [Arc<Limiter>],
    request: &Request<'_>,
    keys: &Keys,
    left: Nanos,
) -> Matching<'a> {
    let mut matching = Matching::new();
    for (limit, limiter) in limits.iter().zip(limiters).filter(|(limit, _)| limit.when.matches(request, keys))
    {
        let queue = match (&limit.algorithm, limit.windows.first()) {
            (Algorithm::LeakyBucket { waiters: Some(waiters) }, Some(window)) => {
                nanos(window.length).div_ceil(window.threshold.into()).saturating_mul((*waiters).into())
            }
            _ => Nanos::MAX,
        };
        matching.push((limiter, nanos(limit.max_wait).min(queue).min(left)));
    }
    matching
}

/// How long an admitted request must wait for its turn.
#[inline]
pub(crate) fn admit(
    limits: &[(&Arc<Limiter>, Nanos)],
    now: Nanos,
    clock: Clock,
) -> Result<Duration, Refusal> {
    // Another thread may have moved a limiter on to a time just after `now`, so a refusal is checked.
    let decided = reserve_all(limits, now).or_else(|_| reserve_all(limits, clock.now()));
    decided.map(Duration::from_nanos).map_err(refusal)
}

pub(super) fn refusal(wait: Nanos) -> Refusal {
    Refusal::from(Reason::RateLimited).after(Duration::from_nanos(wait))
}
