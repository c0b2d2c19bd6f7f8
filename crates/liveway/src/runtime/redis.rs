//! Rate limits that all processes share through Redis.
//!
//! While Redis cannot be asked, each process applies such a limit alone, with its local limiter.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use liveway_policy::Refusal;
use liveway_policy::service::{Algorithm, RedisServer};

use super::rate_limits::{admit, refusal};
use super::redis_servers::Decision;
use super::settings::Settings;
use crate::clock::{Nanos, nanos};
use crate::state::rate_limit::RateLimiter;

/// How long a request waits for Redis, unless its limit says otherwise.
const DEFAULT_TIMEOUT: Duration = Duration::from_millis(50);

/// Waits for a permit from every limiter. Each limiter comes with the longest wait that it allows.
///
/// The local limits are asked first, and are refunded if a shared one refuses.
pub(crate) async fn wait(
    limits: Vec<(Arc<RateLimiter>, Nanos)>,
    settings: Arc<Settings>,
) -> Result<(), Refusal> {
    let local: Vec<_> = limits
        .iter()
        .filter(|(limiter, _)| !limiter.is_shared())
        .map(|(limiter, max_wait)| (limiter, *max_wait))
        .collect();
    let started_at = settings.clock.now();
    let local_wait = admit(&local, started_at, settings.clock)?;

    let mut longest_wait = local_wait;
    for (limiter, max_wait) in &limits {
        let Algorithm::Redis(server) = &limiter.algorithm else { continue };
        match admit_shared(limiter, server, *max_wait, &settings).await {
            Ok(wait) => longest_wait = longest_wait.max(wait),
            Err(refusal) => {
                let local_turn = started_at + nanos(local_wait);
                for (limiter, _) in &local {
                    limiter.refund(local_turn);
                }
                return Err(refusal);
            }
        }
    }

    if !longest_wait.is_zero() {
        tokio::time::sleep(longest_wait).await;
    }
    Ok(())
}

/// Takes a permit of one shared limit, and returns how long the request must wait for its turn.
async fn admit_shared(
    limiter: &Arc<RateLimiter>,
    server: &RedisServer,
    max_wait: Nanos,
    settings: &Settings,
) -> Result<Duration, Refusal> {
    let clock = settings.clock;
    let timeout = server.timeout.unwrap_or(DEFAULT_TIMEOUT);

    match settings.redis.get(server).reserve(limiter, max_wait, timeout, clock.now()).await {
        Some(Decision::Admitted { wait }) => {
            // The local limiter keeps up, so that falling back to it grants no fresh burst.
            let _ = limiter.reserve(clock.now(), 0);
            Ok(wait)
        }
        Some(Decision::Refused { retry_after }) => Err(refusal(nanos(retry_after))),
        None => {
            settings.counters.redis_fallbacks.fetch_add(1, Relaxed);
            admit(&[(limiter, max_wait)], clock.now(), clock)
        }
    }
}
