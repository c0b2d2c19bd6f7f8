//! Concurrency limits.

mod adaptive;
mod permits;

use std::sync::Arc;

use liveway_policy::keys::Keys;
use liveway_policy::request::Request;
use liveway_policy::service::ConcurrencyLimit;

pub(crate) use self::adaptive::{AdaptiveLimit, Sample};
pub(crate) use self::permits::{Permit, Permits, Usage};
use super::key_table::{KeyTable, Spending, Spent};
use crate::clock::Nanos;

/// The ceiling of an adaptive limit whose `maxConcurrency` is for each key, and so bounds no total.
const CEILING_OVER_ALL_KEYS: u32 = 1 << 20;

/// All the permits of one concurrency limit.
pub(crate) struct ConcurrencyLimiter {
    /// The name under which a reload finds it. It is not a request's key.
    pub(crate) key: Arc<str>,
    /// For the requests that have no key. Without `per`, those are all of them.
    unkeyed: Arc<Permits>,
    /// `None` if the limit has no `per`.
    pub(crate) by_key: Option<KeyTable<Arc<Permits>>>,
    /// If the limit is adaptive, a request also needs one of these permits. They are for all keys together.
    pub(crate) adaptive: Option<Arc<AdaptiveLimit>>,
}

impl ConcurrencyLimiter {
    /// The limiter for `limit`, given the one that had the same key under the previous policy.
    ///
    /// The earlier permits are resized and not replaced, because running requests hold them.
    pub(crate) fn for_limit(earlier: Option<&Arc<Self>>, limit: &ConcurrencyLimit, now: Nanos) -> Arc<Self> {
        let adaptive = limit.is_adaptive.then(|| adaptive_limit(earlier, limit, now));
        if let Some(earlier) = earlier {
            earlier.resize(limit.limit);
            let has_same_keys = earlier.by_key.as_ref().map(|table| &table.per) == limit.per.as_ref();
            if has_same_keys && earlier.adaptive.is_some() == limit.is_adaptive {
                return earlier.clone();
            }
        }

        let fresh = || Permits::new(limit.limit);
        let by_key = limit.per.as_ref().map(|per| {
            let earlier_table = earlier.and_then(|earlier| earlier.by_key.as_ref());
            KeyTable::new(per, 0, fresh()).with_keys_of(earlier_table, now, Arc::clone)
        });
        let unkeyed = earlier.map_or_else(fresh, |earlier| earlier.unkeyed.clone());
        Arc::new(Self { key: limit.key.clone(), unkeyed, by_key, adaptive })
    }

    /// Does `work` with the permits of a request's key. `now` is called only if the request has a key.
    #[inline]
    pub(crate) fn with_permits<T>(
        &self,
        request: &Request<'_>,
        keys: &Keys,
        now: impl FnOnce() -> Nanos,
        work: impl FnOnce(&Arc<Permits>) -> T,
    ) -> T {
        if let Some(table) = &self.by_key
            && let Some(key) = table.key_of(request, keys)
        {
            return table.with_limiter(key, now(), || Permits::new(self.unkeyed.limit()), work);
        }
        work(&self.unkeyed)
    }

    /// The limit of each key, and the permits that all keys together have in use.
    pub(crate) fn usage(&self) -> Usage {
        let mut usage = self.unkeyed.usage();
        if let Some(table) = &self.by_key {
            table.for_each(|permits| usage.in_use += permits.usage().in_use);
        }
        usage
    }

    fn resize(&self, limit: u32) {
        if self.unkeyed.limit() == limit {
            return;
        }
        // New keys take their limit from `unkeyed`, so that is resized first.
        self.unkeyed.resize(limit);
        if let Some(table) = &self.by_key {
            table.for_each(|permits| permits.resize(limit));
        }
    }
}

/// The adaptive part of `limit`. It keeps what the `earlier` limiter has learnt.
fn adaptive_limit(
    earlier: Option<&Arc<ConcurrencyLimiter>>,
    limit: &ConcurrencyLimit,
    now: Nanos,
) -> Arc<AdaptiveLimit> {
    let ceiling = if limit.per.is_some() { CEILING_OVER_ALL_KEYS.max(limit.limit) } else { limit.limit };
    match earlier.and_then(|earlier| earlier.adaptive.clone()) {
        Some(adaptive) => {
            adaptive.set_ceiling(ceiling);
            adaptive
        }
        None => AdaptiveLimit::new(ceiling, now),
    }
}

/// A request that runs or waits holds a reference to its permits.
impl Spending for Arc<Permits> {
    fn spent(&self, _: Nanos) -> Spent {
        if Arc::strong_count(self) > 1 { Spent::Exhausted } else { Spent::Nothing }
    }
}
