//! Limiting the retries to one service, so that they cannot multiply the load of a service that is failing.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tower::retry::budget::{Budget, TpsBudget};

/// This many calls earn one retry.
const CALLS_PER_RETRY: u32 = 5;
/// How long an earned retry can be spent.
const LIFETIME: Duration = Duration::from_secs(10);
/// The retries that are allowed each second, however few calls there are.
const FREE_RETRIES_PER_SECOND: u32 = 10;
const RETRIES_PER_DEPOSIT: f32 = 1.0;
/// Hedges may spend about 70% of the budget. The rest is kept for calls that have failed.
const CALLS_PER_HEDGE: u32 = 7;
const FREE_HEDGES_PER_SECOND: u32 = 7;

/// Retries may add a fifth to the calls of the last ten seconds, and ten a second besides.
pub(crate) struct RetryBudget {
    calls: AtomicU32,
    budget: TpsBudget,
    /// A hedge is paid from this as well.
    hedges: TpsBudget,
}

impl Default for RetryBudget {
    fn default() -> Self {
        Self {
            calls: AtomicU32::new(0),
            budget: TpsBudget::new(LIFETIME, FREE_RETRIES_PER_SECOND, RETRIES_PER_DEPOSIT),
            hedges: TpsBudget::new(LIFETIME, FREE_HEDGES_PER_SECOND, RETRIES_PER_DEPOSIT),
        }
    }
}

impl RetryBudget {
    /// Counts one call. It `earns_hedges` only under a policy that hedges.
    #[inline]
    pub(crate) fn deposit(&self, earns_hedges: bool) {
        // A deposit in tower's budget takes a lock and reads the clock. So every fifth call pays in a whole
        // retry, instead of each call paying in a fifth of one.
        let earlier_calls = self.calls.fetch_add(1, Relaxed);
        if earlier_calls % CALLS_PER_RETRY == CALLS_PER_RETRY - 1 {
            self.budget.deposit();
        }
        if earns_hedges && earlier_calls % CALLS_PER_HEDGE == CALLS_PER_HEDGE - 1 {
            self.hedges.deposit();
        }
    }

    /// Spends one retry, and returns whether there was one to spend.
    pub(crate) fn withdraw(&self) -> bool {
        self.budget.withdraw()
    }

    /// The same for a hedge.
    pub(crate) fn withdraw_hedge(&self) -> bool {
        self.hedges.withdraw() && self.budget.withdraw()
    }
}
