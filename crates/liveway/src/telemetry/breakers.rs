//! Counting a service's breakers by phase.

use std::sync::Arc;

use liveway_policy::service::{Breaker, Level};

use crate::runtime::callee::Target;
use crate::state::breaker::{BreakerSet, Phase};

/// The breakers of one breaker policy, at one moment.
pub(crate) struct BreakerCensus<'a> {
    pub(crate) key: &'a str,
    /// The phase of each breaker.
    phases: Vec<Phase>,
}

impl BreakerCensus<'_> {
    /// Every phase, with the number of breakers that are in it.
    pub(crate) fn counts(&self) -> [(Phase, u64); Phase::ALL.len()] {
        Phase::ALL.map(|phase| (phase, self.phases.iter().filter(|&&other| other == phase).count() as u64))
    }
}

/// A census for each breaker policy of a service.
pub(crate) fn breaker_censuses(target: &Target) -> Vec<BreakerCensus<'_>> {
    let mut censuses = Vec::new();
    for (effective, state) in target.service.effective_policies.iter().zip(&*target.state.effective_policies)
    {
        for (policy, set) in effective.breakers.iter().zip(&state.breakers) {
            censuses.push(BreakerCensus { key: &set.key, phases: phases(target, policy, set) });
        }
    }
    censuses
}

/// The phase of each breaker in `set`. A policy that is forced open counts as one open breaker.
fn phases(target: &Target, policy: &Breaker, set: &Arc<BreakerSet>) -> Vec<Phase> {
    if policy.force_open {
        return vec![Phase::Open];
    }
    match set.level {
        Level::Service => vec![set.shared.phase()],
        Level::Api => set.api_phases(),
        Level::Instance => {
            let breakers = target.state.instances.iter().filter_map(|instance| instance.known_breaker(set));
            breakers.map(|breaker| breaker.phase()).collect()
        }
    }
}
