//! What this process keeps about a service that it calls.

use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;
use liveway_policy::Map;
use liveway_policy::pool::{Member, MemberTable, Pool};
use liveway_policy::service::{EffectivePolicy, Service};

use super::counters::{Side, Traffic};
use super::failure_log::FailureLog;
use super::handover::Handover;
use super::outage::{Heeded, KnownOutage, Survey};
use super::retry_budget::RetryBudget;
use super::settings::Settings;
use crate::clock::Nanos;
use crate::state::balance::{Bindings, CURSORS_PER_BUCKET, InstanceState};
use crate::state::breaker::{BreakerSet, HealthVersion};
use crate::state::rate_limit::RateLimiter;

/// A service that can be called: its policy, its pool of instances and its state.
pub(crate) type Target = liveway_policy::snapshot::Target<Callee>;

/// The state of a service that this process calls.
///
/// A new one is built whenever the service's policy or instances change. It shares everything that is in an
/// `Arc` with the one before.
pub(crate) struct Callee {
    /// One for each member of the pool.
    pub(crate) instances: MemberTable<Arc<InstanceState>>,
    /// One for each of the service's effective policies.
    pub(crate) effective_policies: Arc<[PolicyState]>,
    pub(crate) traffic: Arc<Traffic>,
    pub(crate) failure_log: Arc<FailureLog>,
    pub(crate) has_had_instances: bool,
    pub(crate) health_version: Arc<HealthVersion>,
    /// Whether a task checks the health of the instances, or has been asked to.
    pub(crate) is_checked: Arc<AtomicBool>,
    pub(crate) retry_budget: Arc<RetryBudget>,
    /// One for each of the service's effective policies.
    pool_caches: Vec<PoolCache>,
}

/// The state of one effective policy that lasts through changes of the pool.
pub(crate) struct PolicyState {
    /// One for each breaker policy.
    pub(crate) breakers: Vec<Arc<BreakerSet>>,
    /// One for each rate limit if calls obey this service's rate limits, and otherwise empty.
    pub(crate) rate_limiters: Vec<Arc<RateLimiter>>,
    pub(crate) bindings: Arc<Bindings>,
}

/// The state of one effective policy that holds only for this pool. Each part is made when first needed.
#[derive(Default)]
struct PoolCache {
    cursors: OnceLock<Box<[AtomicUsize]>>,
    outage: ArcSwapOption<KnownOutage>,
    /// The last outage of a pool that this one was made from by single changes.
    earlier_outage: Option<Arc<KnownOutage>>,
}

impl PoolCache {
    /// The cache for a changed copy of the pool.
    fn successor(&self) -> Self {
        let earlier_outage = self.outage.load_full().or_else(|| self.earlier_outage.clone());
        Self { earlier_outage, ..Self::default() }
    }
}

impl Callee {
    /// The state for `service` with this pool, carried over from `earlier` wherever that still applies.
    pub(crate) fn new(service: &Service, pool: &Pool, earlier: Option<&Target>, settings: &Settings) -> Self {
        let effective_policies = match earlier {
            Some(earlier) if std::ptr::eq(&*earlier.service, service) => {
                earlier.state.effective_policies.clone()
            }
            _ => policy_states(service, earlier, settings),
        };

        let before = earlier.map(|earlier| &earlier.state);
        let traffic = match before {
            Some(before) => before.traffic.clone(),
            None => Traffic::new(&settings.name, Side::Client, &service.name, settings.clock),
        };
        let had_instances_before = before.is_some_and(|before| before.has_had_instances);

        Self {
            instances: pool.members.map(|member| state_of(member, earlier)),
            effective_policies,
            traffic,
            failure_log: settings.failure_log.clone(),
            has_had_instances: had_instances_before || !pool.members.is_empty(),
            health_version: before.map(|before| before.health_version.clone()).unwrap_or_default(),
            is_checked: before.map(|before| before.is_checked.clone()).unwrap_or_default(),
            retry_budget: before.map(|before| before.retry_budget.clone()).unwrap_or_default(),
            pool_caches: service.effective_policies.iter().map(|_| PoolCache::default()).collect(),
        }
    }

    /// The state for a pool that differs from that of `earlier` only at `positions`.
    pub(super) fn changed(earlier: &Target, pool: &Pool, positions: &[usize]) -> Self {
        let before = &earlier.state;
        let mut instances = before.instances.clone();
        for &position in positions {
            instances.set(position, pool.members.get(position).map(|member| state_of(member, Some(earlier))));
        }

        Self {
            instances,
            effective_policies: before.effective_policies.clone(),
            traffic: before.traffic.clone(),
            failure_log: before.failure_log.clone(),
            has_had_instances: before.has_had_instances || !pool.members.is_empty(),
            health_version: before.health_version.clone(),
            is_checked: before.is_checked.clone(),
            retry_budget: before.retry_budget.clone(),
            pool_caches: before.pool_caches.iter().map(PoolCache::successor).collect(),
        }
    }

    /// The round-robin cursors of an effective policy. They start at random positions, so that frequent
    /// changes of the pool favour no instance.
    pub(crate) fn cursors(&self, effective: &EffectivePolicy, pool: &Pool) -> &[AtomicUsize] {
        self.pool_caches[effective.index].cursors.get_or_init(|| {
            let random_cursor = || AtomicUsize::new(fastrand::u16(..).into());
            std::iter::repeat_with(random_cursor).take(pool.buckets.len() * CURSORS_PER_BUCKET).collect()
        })
    }

    /// The instances to keep away from. The pool is looked through only after their health has changed.
    ///
    /// `group_size` is the size of the group that is called, or `None` to leave instance breakers out.
    #[inline]
    pub(crate) fn outage(
        &self,
        effective: &EffectivePolicy,
        pool: &Pool,
        group_size: Option<u32>,
        heeds_health_checks: bool,
        now: Nanos,
    ) -> Option<Arc<KnownOutage>> {
        let health_version = self.health_version.count();
        if health_version == 0 {
            return None;
        }

        let heeded = Heeded { breakers: group_size.is_some(), health_checks: heeds_health_checks };
        let cache = &self.pool_caches[effective.index];
        if let Some(known) = cache.outage.load().as_ref()
            && known.is_current(health_version, heeded, now)
        {
            return known.outage.is_some().then(|| known.clone());
        }

        let survey = Survey {
            pool,
            instances: &self.instances,
            breaker_policies: &effective.breakers,
            breaker_sets: &self.effective_policies[effective.index].breakers,
            group_size,
            heeded,
            now,
        };
        let known = Arc::new(survey.run(health_version, cache.earlier_outage.as_deref()));
        cache.outage.store(Some(known.clone()));
        Some(known)
    }
}

/// The state that the member's address had in `earlier`, or else a new one.
fn state_of(member: &Member, earlier: Option<&Target>) -> Arc<InstanceState> {
    if let Some(earlier) = earlier
        && let Some(position) = earlier.pool.member_with_hash(member.hash)
    {
        return earlier.state.instances[position].clone();
    }
    Arc::default()
}

/// The state of each effective policy of `service`. Breakers and limiters are carried over from `earlier` by
/// their keys, and sticky bindings by the name of the effective policy.
fn policy_states(service: &Service, earlier: Option<&Target>, settings: &Settings) -> Arc<[PolicyState]> {
    let earlier_policies = earlier.into_iter().flat_map(|earlier| &earlier.service.effective_policies);
    let earlier_states = earlier.map_or(&[][..], |earlier| &earlier.state.effective_policies);

    let mut breaker_sets =
        Handover::new(earlier_states.iter().flat_map(|state| &state.breakers), |set| &set.key);
    let mut limiters =
        Handover::new(earlier_states.iter().flat_map(|state| &state.rate_limiters), |limiter| &limiter.key);
    let bindings_by_name: Map<_, _> = earlier_policies
        .zip(earlier_states)
        .map(|(effective, state)| (&effective.name, &state.bindings))
        .collect();

    let mut states = Vec::with_capacity(service.effective_policies.len());
    for effective in &service.effective_policies {
        let breakers = breaker_sets.breaker_sets(effective);
        // An external service does not read our policy, so only its callers can apply the limits.
        let rate_limiters = if settings.limits_calls || service.is_external {
            limiters.rate_limiters(effective, settings.clock.now())
        } else {
            Vec::new()
        };
        let bindings = bindings_by_name.get(&effective.name).copied().cloned().unwrap_or_default();
        states.push(PolicyState { breakers, rate_limiters, bindings });
    }
    states.into()
}
