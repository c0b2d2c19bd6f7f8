//! Rate limits.

#[cfg(test)]
mod tests;
mod window;

use std::sync::Arc;

use liveway_policy::service::{Algorithm, RateLimit, Window};
use smallvec::SmallVec;

use self::window::RateWindow;
use crate::clock::Nanos;

/// The counters of one rate limit.
pub(crate) struct Limiter {
    pub(crate) key: Arc<str>,
    pub(crate) algorithm: Algorithm,
    pub(crate) windows: Vec<Window>,
    gauges: Vec<RateWindow>,
}

impl Limiter {
    /// `earlier` is kept if it counts in the same way, and otherwise hands on how much is spent.
    pub(crate) fn succeeding(earlier: Option<&Arc<Self>>, limit: &RateLimit, now: Nanos) -> Arc<Self> {
        if let Some(same) =
            earlier.filter(|earlier| earlier.algorithm == limit.algorithm && earlier.windows == limit.windows)
        {
            return same.clone();
        }
        if cfg!(not(feature = "redis")) && matches!(limit.algorithm, Algorithm::Redis(_)) {
            tracing::warn!(
                limit = &*limit.key,
                "liveway is built without its `redis` feature, so each process applies this limit alone"
            );
        }
        let gauges: Vec<_> =
            limit.windows.iter().map(|&window| RateWindow::new(&limit.algorithm, window, now)).collect();
        for (new, old) in gauges.iter().zip(earlier.iter().flat_map(|earlier| &earlier.gauges)) {
            new.start_at(old.spent(now), now);
        }
        Arc::new(Self {
            key: limit.key.clone(),
            algorithm: limit.algorithm.clone(),
            windows: limit.windows.clone(),
            gauges,
        })
    }

    /// The share that is spent of its fullest window.
    pub(crate) fn spent(&self, now: Nanos) -> f64 {
        self.gauges.iter().map(|gauge| gauge.spent(now)).fold(0.0, f64::max)
    }

    fn earliest(&self, now: Nanos) -> Nanos {
        self.gauges.iter().map(|gauge| gauge.earliest(now)).max().unwrap_or(now)
    }

    /// Takes a permit from every window for one time, at most `max_wait` away, or from none. Either
    /// way it returns that time.
    #[inline]
    pub(crate) fn reserve(&self, now: Nanos, max_wait: Nanos) -> Result<Nanos, Nanos> {
        let mut at = if self.gauges.len() == 1 { now } else { self.earliest(now) };
        while at - now <= max_wait {
            let Some(refused) = self.gauges.iter().position(|gauge| !gauge.take(at)) else { return Ok(at) };
            self.gauges[..refused].iter().for_each(|gauge| gauge.refund(at));
            at = self.earliest(at);
        }
        Err(at)
    }

    pub(crate) fn refund(&self, at: Nanos) {
        self.gauges.iter().for_each(|gauge| gauge.refund(at));
    }
}

/// Takes a permit from every limit or from none. Returns how long the request must wait or, if it
/// is refused, how long until it would not be.
#[inline]
pub(crate) fn reserve_all(limits: &[(&Arc<Limiter>, Nanos)], now: Nanos) -> Result<Nanos, Nanos> {
    let longest = || limits.iter().map(|(limiter, _)| limiter.earliest(now) - now).max().unwrap_or(0);
    // Looking first keeps a refused request from holding permits, however briefly.
    if limits.len() > 1 && limits.iter().any(|(limiter, max_wait)| limiter.earliest(now) - now > *max_wait) {
        return Err(longest());
    }
    let mut times = SmallVec::<[Nanos; 4]>::new();
    for (limiter, max_wait) in limits {
        let Ok(at) = limiter.reserve(now, *max_wait) else {
            limits.iter().zip(times).for_each(|((limiter, _), at)| limiter.refund(at));
            return Err(longest());
        };
        times.push(at);
    }
    Ok(times.into_iter().max().map_or(0, |at| at - now))
}
