//! The services that this process provides, with the limiters that the server stack applies to them.

use std::collections::BTreeMap;
use std::sync::Arc;

use liveway_policy::load::Policy;
use liveway_policy::request::Request;
use liveway_policy::service::{Load, Service};
use liveway_policy::snapshot::Here;
use liveway_policy::{Map, Text};

use super::handover::Handover;
use super::load::LoadMonitor;
use crate::clock::Nanos;
use crate::state::concurrency::ConcurrencyLimiter;
use crate::state::rate_limit::RateLimiter;

/// Every service whose policy may govern an incoming request.
pub(crate) struct ProvidedServices {
    /// The service that this process is an instance of.
    pub(crate) own: ProvidedService,
    /// The `RPC_INTERFACE` services by name. This process may provide any of them.
    interfaces: Map<Text, ProvidedService>,
    /// `None` if none of the services has a load limit.
    load_monitor: Option<Arc<LoadMonitor>>,
}

/// A service with its limiters.
pub(crate) struct ProvidedService {
    pub(crate) service: Arc<Service>,
    /// One for each of the service's effective policies.
    pub(crate) limits: Vec<Limits>,
}

/// The limiters of one effective policy.
pub(crate) struct Limits {
    /// One for each rate limit, in the policy's order.
    pub(crate) rate_limiters: Vec<Arc<RateLimiter>>,
    /// One for each concurrency limit, in the policy's order.
    pub(crate) concurrency_limiters: Vec<Arc<ConcurrencyLimiter>>,
}

impl ProvidedServices {
    /// The services of `policy`, with the limiters that `earlier` has under the same keys.
    pub(super) fn new(policy: &Policy, here: &Here, earlier: Option<&Self>, now: Nanos) -> Self {
        let mut rate_limiters =
            Handover::new(earlier.into_iter().flat_map(Self::rate_limiters), |limiter| &limiter.key);
        let mut concurrency_limiters =
            Handover::new(earlier.into_iter().flat_map(Self::concurrency_limiters), |limiter| &limiter.key);

        let mut with_limits = |service: Arc<Service>| {
            let mut limits = Vec::with_capacity(service.effective_policies.len());
            for effective in &service.effective_policies {
                limits.push(Limits {
                    rate_limiters: rate_limiters.rate_limiters(effective, now),
                    concurrency_limiters: concurrency_limiters.concurrency_limiters(effective, now),
                });
            }
            ProvidedService { service, limits }
        };

        let own = match policy.services.get(&here.name) {
            Some(service) => with_limits(service.clone()),
            None => with_limits(Arc::new(Service::bare(&here.name))),
        };
        let mut interfaces = Map::default();
        for service in policy.services.list.iter().filter(|service| service.is_interface()) {
            interfaces.insert(service.name.clone(), with_limits(service.clone()));
        }

        let has_load_limit = std::iter::once(&own)
            .chain(interfaces.values())
            .flat_map(|provided| &provided.service.effective_policies)
            .any(|effective| !effective.load_limits.is_empty());
        let earlier_monitor = earlier.and_then(|earlier| earlier.load_monitor.clone());
        let load_monitor = has_load_limit.then(|| earlier_monitor.unwrap_or_else(LoadMonitor::start));
        Self { own, interfaces, load_monitor }
    }

    /// How busy the machine is. That is measured only while there is a load limit.
    #[inline]
    pub(crate) fn load(&self) -> Load {
        self.load_monitor.as_ref().map(|monitor| monitor.load()).unwrap_or_default()
    }

    /// The interface that the request calls, if the policy has it, and otherwise this process's own service.
    #[inline]
    pub(super) fn for_request(&self, policy: &Policy, request: &Request<'_>) -> &ProvidedService {
        if self.interfaces.is_empty() {
            return &self.own;
        }
        let interface = policy.services.interface(request);
        interface.and_then(|service| self.interfaces.get(&service.name)).unwrap_or(&self.own)
    }

    /// Every rate limiter once, in the order of their keys.
    pub(crate) fn rate_limiters(&self) -> impl Iterator<Item = &Arc<RateLimiter>> {
        let all = self.limits().flat_map(|limits| &limits.rate_limiters);
        let by_key: BTreeMap<_, _> = all.map(|limiter| (&limiter.key, limiter)).collect();
        by_key.into_values()
    }

    /// Every concurrency limiter once, in the order of their keys.
    pub(crate) fn concurrency_limiters(&self) -> impl Iterator<Item = &Arc<ConcurrencyLimiter>> {
        let all = self.limits().flat_map(|limits| &limits.concurrency_limiters);
        let by_key: BTreeMap<_, _> = all.map(|limiter| (&limiter.key, limiter)).collect();
        by_key.into_values()
    }

    fn limits(&self) -> impl Iterator<Item = &Limits> {
        let services = std::iter::once(&self.own).chain(self.interfaces.values());
        services.flat_map(|provided| &provided.limits)
    }
}
