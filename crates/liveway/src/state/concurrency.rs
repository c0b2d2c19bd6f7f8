//! Concurrency limits.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};

use liveway_policy::{Reason, Refusal};

/// The most requests that wait for one limit.
const WAITERS: usize = 1_024;

/// The permits of one concurrency limit.
pub(crate) struct ConcurrencyLimiter {
    pub(crate) key: Arc<str>,
    limit: AtomicU32,
    /// First come, first served: a permit that returns goes to the longest waiter.
    permits: Semaphore,
    /// Permits that a lowered limit could not take away at once. They are kept as they return.
    debt: AtomicU32,
    queue: Semaphore,
}

/// Given back when dropped.
pub(crate) struct Permit(Arc<ConcurrencyLimiter>);

impl ConcurrencyLimiter {
    pub(crate) fn new(key: Arc<str>, limit: u32) -> Arc<Self> {
        let permits = Semaphore::new((limit as usize).min(Semaphore::MAX_PERMITS));
        Arc::new(Self { key, limit: limit.into(), permits, debt: 0.into(), queue: Semaphore::new(WAITERS) })
    }

    /// Running requests keep their permits, and none is admitted until fewer than `limit` run.
    pub(crate) fn resize(&self, limit: u32) {
        let before = self.limit.swap(limit, Relaxed);
        self.debt.fetch_add(before.saturating_sub(limit), SeqCst);
        self.release(limit.saturating_sub(before));
        let owed = self.debt.swap(0, SeqCst);
        self.debt.fetch_add(owed - self.permits.forget_permits(owed as usize) as u32, SeqCst);
    }

    #[inline]
    fn release(&self, count: u32) {
        self.permits.add_permits((count - self.pay(count)) as usize);
    }

    /// How many of so many permits go to the debt. One that a cancelled waiter has given back, or that
    /// came back during a resize, pays when it is next taken.
    #[inline]
    fn pay(&self, count: u32) -> u32 {
        self.debt
            .fetch_update(SeqCst, SeqCst, |owed| (owed > 0).then(|| owed.saturating_sub(count)))
            .map_or(0, |owed| owed.min(count))
    }

    /// The limit, and how many permits are out.
    pub(crate) fn usage(&self) -> (u32, u32) {
        let limit = self.limit.load(Relaxed);
        (limit, (limit + self.debt.load(Relaxed)).saturating_sub(self.permits.available_permits() as u32))
    }

    #[inline]
    pub(crate) fn try_enter(self: &Arc<Self>) -> Option<Permit> {
        loop {
            self.permits.try_acquire().ok()?.forget();
            if self.pay(1) == 0 {
                return Some(Permit(self.clone()));
            }
        }
    }

    pub(crate) async fn enter(self: Arc<Self>, max_wait: Duration) -> Result<Permit, Refusal> {
        let place = self.queue.try_acquire().map_err(|_| Reason::ConcurrencyLimited)?;
        let acquired = tokio::time::timeout(max_wait, async {
            while self.permits.acquire().await.map(SemaphorePermit::forget).is_ok() && self.pay(1) > 0 {}
        });
        acquired.await.map_err(|_| Reason::ConcurrencyLimited)?;
        drop(place);
        Ok(Permit(self))
    }
}

impl Drop for Permit {
    #[inline]
    fn drop(&mut self) {
        self.0.release(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn permits_follow_a_simple_model_through_resizes() {
        let mut random = fastrand::Rng::with_seed(3);
        let (gate, mut limit, mut held) = (ConcurrencyLimiter::new("g".into(), 5), 5, Vec::new());
        for _ in 0..20_000 {
            match random.u8(..10) {
                0 => {
                    limit = random.u32(1..12);
                    gate.resize(limit);
                }
                1..5 => drop(held.pop()),
                _ => {
                    let permit = gate.try_enter();
                    assert_eq!(permit.is_some(), held.len() < limit as usize);
                    held.extend(permit);
                }
            }
            assert_eq!(gate.usage(), (limit, held.len() as u32));
        }
    }

    #[test]
    fn racing_threads_never_pass_the_limit() {
        let (gate, running) = (ConcurrencyLimiter::new("g".into(), 3), AtomicU32::new(0));
        let race = || {
            for permit in (0..20_000).filter_map(|_| gate.try_enter()) {
                assert!(running.fetch_add(1, SeqCst) < 3);
                std::thread::yield_now();
                running.fetch_sub(1, SeqCst);
                drop(permit);
            }
        };
        std::thread::scope(|scope| (0..6).for_each(|_| drop(scope.spawn(race))));
        assert_eq!(gate.usage(), (3, 0));
    }
}
