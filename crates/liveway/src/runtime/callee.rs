//! What this process keeps about a service that it calls.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use liveway_policy::Map;
use liveway_policy::pool::{Mark, Outage, Pool};
use liveway_policy::service::{Breaker, EffectivePolicy, Level, Service};
use tower::retry::budget::{Budget, TpsBudget};

use crate::clock::{NEVER, Nanos};
use crate::runtime::counters::Traffic;
use crate::runtime::settings::Settings;
use crate::runtime::view::{Handover, Target};
use crate::state::balance::{Bindings, CURSORS, InstanceState};
use crate::state::breaker::{BreakerSet, HealthVersion};
use crate::state::rate_limit::Limiter;

/// Built anew when the service's policy or instances change, from the state that went before.
pub(crate) struct Callee {
    /// One for each member of the pool.
    pub(crate) instances: Vec<Arc<InstanceState>>,
    /// One for each of the service's nodes.
    pub(crate) effective_policies: Arc<[NodeState]>,
    pub(crate) traffic: Arc<Traffic>,
    pub(crate) has_had_instances: bool,
    pub(crate) health_version: Arc<HealthVersion>,
    pub(crate) budget: Arc<RetryBudget>,
    /// For each node, what depends on the pool as well.
    steering: Vec<Steering>,
    /// Members by the hash of their address.
    by_hash: OnceLock<Map<u64, usize>>,
}

pub(crate) struct NodeState {
    /// One for each of the node's breaker policies.
    pub(crate) breakers: Vec<Arc<BreakerSet>>,
    /// Empty unless calls obey rate limits.
    pub(crate) rates: Vec<Arc<Limiter>>,
    pub(crate) bindings: Arc<Bindings>,
}

#[derive(Default)]
struct Steering {
    cursors: OnceLock<Box<[AtomicUsize]>>,
    outage: ArcSwapOption<KnownOutage>,
}

/// The instances in trouble, as they were when last looked at.
pub(crate) struct KnownOutage {
    pub(crate) outage: Option<Outage>,
    health_version: u64,
    until: Nanos,
    with_breakers: bool,
}

/// Retries may add a fifth to the calls of the last ten seconds, and ten a second besides.
pub(crate) struct RetryBudget {
    calls: AtomicU32,
    budget: TpsBudget,
}

impl RetryBudget {
    /// A deposit takes a lock and reads the clock, so every fifth call pays in a whole retry.
    #[inline]
    pub(crate) fn deposit(&self) {
        if self.calls.fetch_add(1, Relaxed) % 5 == 4 {
            self.budget.deposit();
        }
    }

    pub(crate) fn withdraw(&self) -> bool {
        self.budget.withdraw()
    }
}

/// How many of a group's instances a breaker policy may keep open.
pub(crate) fn outlier_cap(policy: &Breaker, instances: u32) -> u32 {
    (f64::from(instances) * policy.outlier_share + 1e-9) as u32
}

fn node_states(service: &Service, earlier: Option<&Target>, settings: &Settings) -> Arc<[NodeState]> {
    let before = || {
        earlier.into_iter().flat_map(|target| {
            target.service.effective_policies.iter().zip(target.state.effective_policies.iter())
        })
    };
    let mut breakers = Handover::new(before().flat_map(|(_, state)| &state.breakers), |family| &family.key);
    let mut rates = Handover::new(before().flat_map(|(_, state)| &state.rates), |limiter| &limiter.key);
    let bindings: Map<_, _> = before().map(|(effective, state)| (&effective.name, &state.bindings)).collect();
    let state = |effective: &EffectivePolicy| {
        let family = |policy: &Breaker| {
            breakers.get(&policy.key, |earlier| {
                earlier
                    .filter(|family| family.level == policy.level)
                    .cloned()
                    .unwrap_or_else(|| BreakerSet::new(policy.key.clone(), policy.level))
            })
        };
        NodeState {
            breakers: effective.breakers.iter().map(family).collect(),
            rates: if settings.limits_calls {
                rates.limiters(effective, settings.clock.now())
            } else {
                Vec::new()
            },
            bindings: bindings.get(&effective.name).map_or_else(Arc::default, |&bindings| bindings.clone()),
        }
    };
    service.effective_policies.iter().map(state).collect()
}

impl Callee {
    pub(crate) fn new(service: &Service, pool: &Pool, earlier: Option<&Target>, settings: &Settings) -> Self {
        let known =
            earlier.into_iter().flat_map(|target| target.pool.members.iter().zip(&target.state.instances));
        let known: Map<_, _> = known.map(|(member, peer)| (member.hash, peer)).collect();
        let same_policy = earlier.filter(|target| std::ptr::eq(&*target.service, service));
        let before = earlier.map(|target| &target.state);
        let new_budget = || {
            Arc::new(RetryBudget {
                calls: 0.into(),
                budget: TpsBudget::new(Duration::from_secs(10), 10, 1.0),
            })
        };
        Self {
            instances: pool
                .members
                .iter()
                .map(|member| known.get(&member.hash).map_or_else(Arc::default, |&peer| peer.clone()))
                .collect(),
            effective_policies: same_policy.map_or_else(
                || node_states(service, earlier, settings),
                |target| target.state.effective_policies.clone(),
            ),
            traffic: before.map_or_else(
                || Traffic::new(&settings.name, "client", &service.name, settings.clock),
                |before| before.traffic.clone(),
            ),
            has_had_instances: !pool.members.is_empty()
                || before.is_some_and(|before| before.has_had_instances),
            health_version: before.map_or_else(Arc::default, |before| before.health_version.clone()),
            budget: before.map_or_else(new_budget, |before| before.budget.clone()),
            steering: service.effective_policies.iter().map(|_| Steering::default()).collect(),
            by_hash: OnceLock::new(),
        }
    }

    /// They start anywhere, so that frequent changes of the pool favour no instance.
    pub(crate) fn cursors(&self, effective: &EffectivePolicy, pool: &Pool) -> &[AtomicUsize] {
        self.steering[effective.index].cursors.get_or_init(|| {
            (0..pool.buckets.len() * CURSORS).map(|_| usize::from(fastrand::u16(..)).into()).collect()
        })
    }

    pub(crate) fn member(&self, pool: &Pool, hash: u64) -> Option<usize> {
        self.by_hash
            .get_or_init(|| {
                pool.members.iter().enumerate().map(|(index, member)| (member.hash, index)).collect()
            })
            .get(&hash)
            .copied()
    }

    /// The instances to keep away from. They are looked through only after a change among them.
    /// `instances` is the size of the group if instance breakers count.
    #[inline]
    pub(crate) fn outage(
        &self,
        effective: &EffectivePolicy,
        pool: &Pool,
        instances: Option<u32>,
        now: Nanos,
    ) -> Option<Arc<KnownOutage>> {
        let health_version = Some(self.health_version.count()).filter(|&count| count > 0)?;
        let slot = &self.steering[effective.index].outage;
        if let Some(known) = slot.load().as_ref().filter(|known| {
            known.health_version == health_version
                && now < known.until
                && known.with_breakers == instances.is_some()
        }) {
            return known.outage.is_some().then(|| known.clone());
        }
        let families = effective.breakers.iter().zip(&self.effective_policies[effective.index].breakers);
        let steers = |(policy, family): &(&Breaker, &Arc<BreakerSet>)| {
            policy.level == Level::Instance
                && instances.is_some_and(|all| !family.is_over(outlier_cap(policy, all)))
        };
        let (families, mut until) = (families.filter(steers).collect::<Vec<_>>(), NEVER);
        let outage = Outage::new(pool, |member| {
            let peer = &self.instances[member];
            let barred = families
                .iter()
                .find_map(|(policy, family)| peer.known_breaker(family)?.barred_until(&policy.settings, now));
            let mark = barred
                .map(|end| (Mark::Barred, end))
                .or_else(|| Some((Mark::Avoided, peer.avoided_until(now)?)));
            let (mark, end) = mark.unwrap_or((Mark::Fine, NEVER));
            until = until.min(end);
            mark
        });
        let known = Arc::new(KnownOutage {
            outage: (until != NEVER).then_some(outage),
            health_version,
            until,
            with_breakers: instances.is_some(),
        });
        slot.store(Some(known.clone()));
        Some(known)
    }
}
