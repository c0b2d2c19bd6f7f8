//! A snapshot together with the state that lives beside it. A request uses one view throughout.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use liveway_policy::Map;
use liveway_policy::request::Request;
use liveway_policy::service::{EffectivePolicy, Service};
use liveway_policy::snapshot::{Here, Snapshot};

use crate::clock::Nanos;
use crate::runtime::callee::Callee;
use crate::runtime::settings::Settings;
use crate::state::concurrency::ConcurrencyLimiter;
use crate::state::rate_limit::Limiter;

pub(crate) type Target = liveway_policy::snapshot::Target<Callee>;

#[derive(Clone)]
pub(crate) struct View {
    pub(crate) snapshot: Snapshot<Callee>,
    pub(crate) settings: Arc<Settings>,
    pub(crate) served: Arc<Served>,
    pub(crate) write_epoch: Arc<WriteEpoch>,
    /// Counts the views that this process has published.
    pub(crate) version: u64,
}

/// The time for which one policy is in force, and the writes that were admitted under it.
#[derive(Default)]
pub(crate) struct WriteEpoch {
    writes: AtomicUsize,
    ended: AtomicBool,
}

/// A write that is running.
pub(crate) struct RunningWrite(Arc<WriteEpoch>);

impl WriteEpoch {
    /// `None` if a later policy is in force, under which the write must be judged again.
    pub(crate) fn begin_write(self: &Arc<Self>) -> Option<RunningWrite> {
        self.writes.fetch_add(1, SeqCst);
        Some(RunningWrite(self.clone())).filter(|_| !self.ended.load(SeqCst))
    }

    /// Called once the next view is published.
    pub(crate) fn end(&self) {
        self.ended.store(true, SeqCst);
    }

    /// Once this is false of an era that has ended, it stays so.
    pub(crate) fn has_writes(&self) -> bool {
        self.writes.load(SeqCst) > 0
    }
}

impl Drop for RunningWrite {
    fn drop(&mut self) {
        self.0.writes.fetch_sub(1, SeqCst);
    }
}

/// The limits of one policy node, in the policy's order.
#[derive(Default)]
pub(crate) struct Limits {
    pub(crate) rates: Vec<Arc<Limiter>>,
    pub(crate) gates: Vec<Arc<ConcurrencyLimiter>>,
}

/// A service that this process provides.
pub(crate) struct Provided {
    pub(crate) service: Arc<Service>,
    /// One for each of the service's nodes.
    pub(crate) limits: Vec<Limits>,
}

/// The policies and limits of the server stack.
pub(crate) struct Served {
    own: Provided,
    /// By name, the `RPC_INTERFACE` services, any of which this process may provide.
    interfaces: Map<liveway_policy::Text, Provided>,
}

/// Hands state on from one policy to the next by its key. Equal keys share it.
pub(crate) struct Handover<T> {
    earlier: Map<Arc<str>, Arc<T>>,
    current: Map<Arc<str>, Arc<T>>,
}

impl<T> Handover<T> {
    pub(crate) fn new<'a>(earlier: impl Iterator<Item = &'a Arc<T>>, key: impl Fn(&T) -> &Arc<str>) -> Self
    where
        T: 'a,
    {
        Self {
            earlier: earlier.map(|state| (key(state).clone(), state.clone())).collect(),
            current: Map::default(),
        }
    }

    pub(crate) fn get(&mut self, key: &Arc<str>, succeed: impl FnOnce(Option<&Arc<T>>) -> Arc<T>) -> Arc<T> {
        self.current.entry(key.clone()).or_insert_with(|| succeed(self.earlier.get(key))).clone()
    }
}

impl Handover<Limiter> {
    pub(crate) fn limiters(&mut self, effective: &EffectivePolicy, now: Nanos) -> Vec<Arc<Limiter>> {
        effective
            .rate_limits
            .iter()
            .map(|limit| self.get(&limit.key, |earlier| Limiter::succeeding(earlier, limit, now)))
            .collect()
    }
}

impl Served {
    pub(crate) fn new(
        policy: &liveway_policy::load::Policy,
        here: &Here,
        earlier: Option<&Self>,
        now: Nanos,
    ) -> Self {
        let before = || earlier.into_iter().flat_map(Self::limits);
        let mut rates = Handover::new(before().flat_map(|limits| &limits.rates), |limiter| &limiter.key);
        let mut gates = Handover::new(before().flat_map(|limits| &limits.gates), |gate| &gate.key);
        let mut provide = |service: Arc<Service>| {
            let limits = |effective: &EffectivePolicy| {
                let gates = effective.concurrency_limits.iter().map(|limit| {
                    gates.get(&limit.key, |earlier| {
                        earlier
                            .inspect(|gate| gate.resize(limit.limit))
                            .cloned()
                            .unwrap_or_else(|| ConcurrencyLimiter::new(limit.key.clone(), limit.limit))
                    })
                });
                Limits { gates: gates.collect(), rates: rates.limiters(effective, now) }
            };
            Provided { limits: service.effective_policies.iter().map(limits).collect(), service }
        };
        let own = provide(
            policy.services.get(&here.name).cloned().unwrap_or_else(|| Arc::new(Service::bare(&here.name))),
        );
        let interfaces = policy.services.list.iter().filter(|service| service.is_interface());
        Self {
            own,
            interfaces: interfaces.map(|service| (service.name.clone(), provide(service.clone()))).collect(),
        }
    }

    pub(crate) fn limits(&self) -> impl Iterator<Item = &Limits> {
        [&self.own].into_iter().chain(self.interfaces.values()).flat_map(|provided| &provided.limits)
    }
}

impl View {
    /// The service whose policy governs a request to this process.
    #[inline]
    pub(crate) fn provided(&self, request: &Request<'_>) -> &Provided {
        let Served { own, interfaces } = &*self.served;
        if interfaces.is_empty() {
            return own;
        }
        self.snapshot
            .policy
            .services
            .interface(request)
            .and_then(|service| interfaces.get(&service.name))
            .unwrap_or(own)
    }
}
