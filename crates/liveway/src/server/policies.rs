//! The policies whose permissions and limits a request must pass.

use std::iter::once;

use liveway_policy::service::EffectivePolicy;

use crate::runtime::provided::{Limits, ProvidedService};

#[derive(Clone, Copy)]
pub(super) struct Policies<'a> {
    pub(super) provided: &'a ProvidedService,
    pub(super) governing: &'a EffectivePolicy,
    /// Those of the other readings of the request's path. Two policies may share a limiter, which then counts
    /// the request once.
    pub(super) further: &'a [&'a EffectivePolicy],
}

impl<'a> Policies<'a> {
    /// Each policy with its limiters.
    #[inline]
    pub(super) fn iter(self) -> impl Iterator<Item = (&'a EffectivePolicy, &'a Limits)> {
        let policies = once(self.governing).chain(self.further.iter().copied());
        policies.map(move |policy| (policy, &self.provided.limits[policy.index]))
    }
}
