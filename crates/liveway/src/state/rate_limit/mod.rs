//! Rate limits.
//!
//! A request reserves a permit for a point in time, its *turn*. The turn is now if a permit is free, and
//! later if the request may wait for one. Waiting is left to the caller.

mod bucket;
mod fixed_window;
#[cfg(test)]
mod tests;
mod warmup;
mod window;

use std::sync::Arc;

use liveway_policy::service::{Algorithm, RateLimit, Window};
use smallvec::SmallVec;

use self::window::RateWindow;
use crate::clock::Nanos;

/// The counters of one rate limit. A request needs a permit from each of the limit's windows.
pub(crate) struct RateLimiter {
    pub(crate) key: Arc<str>,
    pub(crate) algorithm: Algorithm,
    /// The windows as the policy gives them.
    pub(crate) windows: Vec<Window>,
    /// One for each of `windows`.
    rate_windows: Vec<RateWindow>,
}

impl RateLimiter {
    /// The limiter for `limit`, given the one that had the same key under the previous policy.
    ///
    /// `earlier` itself is returned if it counts in the same way. Otherwise the new limiter starts with the
    /// same share spent, so that editing a limit grants no fresh burst.
    pub(crate) fn succeeding(earlier: Option<&Arc<Self>>, limit: &RateLimit, now: Nanos) -> Arc<Self> {
        if let Some(earlier) = earlier
            && earlier.counts_like(limit)
        {
            return earlier.clone();
        }

        let rate_windows: Vec<_> =
            limit.windows.iter().map(|&window| RateWindow::new(&limit.algorithm, window, now)).collect();
        if let Some(earlier) = earlier {
            for (new, old) in rate_windows.iter().zip(&earlier.rate_windows) {
                new.set_spent(old.spent(now), now);
            }
        }

        Arc::new(Self {
            key: limit.key.clone(),
            algorithm: limit.algorithm.clone(),
            windows: limit.windows.clone(),
            rate_windows,
        })
    }

    /// Whether this limiter has the algorithm and the windows of `limit`.
    pub(crate) fn counts_like(&self, limit: &RateLimit) -> bool {
        self.algorithm == limit.algorithm && self.windows == limit.windows
    }

    /// Whether the policy asks that all processes share this limit through Redis.
    pub(crate) fn is_shared(&self) -> bool {
        matches!(self.algorithm, Algorithm::Redis(_))
    }

    /// The share of the fullest window that is spent, from 0 to 1.
    pub(crate) fn spent(&self, now: Nanos) -> f64 {
        self.rate_windows.iter().map(|window| window.spent(now)).fold(0.0, f64::max)
    }

    /// Takes a permit from every window for the same turn, at most `max_wait` away, and returns that turn.
    ///
    /// If there is no such turn, nothing is taken, and the error is the earliest turn that is free.
    #[inline]
    pub(crate) fn reserve(&self, now: Nanos, max_wait: Nanos) -> Result<Nanos, Nanos> {
        // With a single window, a failed try leaves nothing to give back, so there is no need to look first.
        let mut turn = if self.rate_windows.len() == 1 { now } else { self.earliest_turn(now) };
        while turn - now <= max_wait {
            if self.try_take(turn) {
                return Ok(turn);
            }
            turn = self.earliest_turn(turn);
        }
        Err(turn)
    }

    /// Gives back the permits that were reserved for `turn`.
    pub(crate) fn refund(&self, turn: Nanos) {
        refund_windows(&self.rate_windows, turn);
    }

    /// Takes a permit for `turn` from every window, or from none.
    #[inline]
    fn try_take(&self, turn: Nanos) -> bool {
        for (index, window) in self.rate_windows.iter().enumerate() {
            if !window.try_take(turn) {
                refund_windows(&self.rate_windows[..index], turn);
                return false;
            }
        }
        true
    }

    /// The first time, from `from` on, at which every window has a free permit.
    fn earliest_turn(&self, from: Nanos) -> Nanos {
        self.rate_windows.iter().map(|window| window.earliest_turn(from)).max().unwrap_or(from)
    }

    /// How long it is until every window has a free permit.
    fn wait(&self, now: Nanos) -> Nanos {
        self.earliest_turn(now) - now
    }
}

fn refund_windows(windows: &[RateWindow], turn: Nanos) {
    for window in windows {
        window.refund(turn);
    }
}

/// Takes a permit from every limiter or from none. Each limiter comes with the longest wait that it allows.
///
/// Returns how long the request must wait. If the request is refused, the error is how long it is until
/// every limiter has a free permit.
#[inline]
pub(crate) fn reserve_all(limits: &[(&Arc<RateLimiter>, Nanos)], now: Nanos) -> Result<Nanos, Nanos> {
    let longest_wait = || limits.iter().map(|(limiter, _)| limiter.wait(now)).max().unwrap_or(0);

    // Looking first keeps a refused request from holding permits, however briefly.
    if limits.len() > 1 && limits.iter().any(|(limiter, max_wait)| limiter.wait(now) > *max_wait) {
        return Err(longest_wait());
    }

    let mut turns = SmallVec::<[Nanos; 4]>::new();
    for (limiter, max_wait) in limits {
        let Ok(turn) = limiter.reserve(now, *max_wait) else {
            for ((reserved, _), turn) in limits.iter().zip(turns) {
                reserved.refund(turn);
            }
            return Err(longest_wait());
        };
        turns.push(turn);
    }
    Ok(turns.into_iter().max().map_or(0, |last_turn| last_turn - now))
}
