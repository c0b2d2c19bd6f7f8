//! Which of a service's instances routing must keep away from.
//!
//! An instance is *barred* while one of its breakers denies every call or it fails its health checks. It is
//! *avoided* for a while after it has refused a connection.

use std::collections::BTreeSet;
use std::sync::Arc;

use liveway_policy::pool::{Mark, MemberTable, Outage, Pool};
use liveway_policy::service::{Breaker, BreakerSettings, Level};

use crate::clock::{NEVER, Nanos};
use crate::state::balance::InstanceState;
use crate::state::breaker::BreakerSet;

/// The result of one [`Survey`], kept so that calls need not look through the instances.
pub(crate) struct KnownOutage {
    /// `None` if no instance was barred or avoided.
    pub(crate) outage: Option<Outage>,
    /// The members that were barred or avoided.
    marked: BTreeSet<usize>,
    /// The positions of the breaker policies that could bar an instance.
    barring: Vec<usize>,
    /// The service's health version from before the survey.
    health_version: u64,
    /// When the first of the marked instances becomes usable again.
    valid_until: Nanos,
    heeded: Heeded,
}

/// What keeps a call from an instance, besides refused connections. That depends on the layers of its stack.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Heeded {
    pub(super) breakers: bool,
    pub(super) health_checks: bool,
}

impl KnownOutage {
    /// Whether a new survey would find the same.
    #[inline]
    pub(super) fn is_current(&self, health_version: u64, heeded: Heeded, now: Nanos) -> bool {
        self.health_version == health_version && now < self.valid_until && self.heeded == heeded
    }
}

/// A look through the instances of a service, under one effective policy.
pub(super) struct Survey<'a> {
    pub(super) pool: &'a Pool,
    /// One for each member of the pool.
    pub(super) instances: &'a MemberTable<Arc<InstanceState>>,
    pub(super) breaker_policies: &'a [Breaker],
    /// One for each of `breaker_policies`.
    pub(super) breaker_sets: &'a [Arc<BreakerSet>],
    /// The size of the group that is called, or `None` to leave instance breakers out.
    pub(super) group_size: Option<u32>,
    pub(super) heeded: Heeded,
    pub(super) now: Nanos,
}

/// A breaker policy whose open breakers bar their instances.
struct BarringPolicy<'a> {
    /// The policy's position among the breaker policies.
    index: usize,
    settings: &'a BreakerSettings,
    set: &'a Arc<BreakerSet>,
}

/// The members that are not fine.
struct Findings {
    marks: Vec<(usize, Mark)>,
    failing_checks: Vec<usize>,
    /// Until when all the marks hold.
    valid_until: Nanos,
}

impl Survey<'_> {
    /// `health_version` must have been read before, so that a change during the survey outdates its result.
    ///
    /// `earlier` is the outage of a pool that this one was made from by single changes.
    pub(super) fn run(&self, health_version: u64, earlier: Option<&KnownOutage>) -> KnownOutage {
        let policies = self.barring_policies();
        let barring: Vec<_> = policies.iter().map(|policy| policy.index).collect();

        // While no instance's health has changed, those that were fine still are, and so are the new ones.
        let still_holds = |earlier: &&KnownOutage| {
            earlier.is_current(health_version, self.heeded, self.now) && earlier.barring == barring
        };
        let Findings { marks, failing_checks, valid_until } = match earlier.filter(still_holds) {
            Some(earlier) => {
                let if_still_there = |&member: &usize| Some((member, self.instances.get(member)?));
                self.look_through(earlier.marked.iter().filter_map(if_still_there), &policies)
            }
            None => self.look_through(self.instances.entries(), &policies),
        };

        let marked: BTreeSet<_> =
            marks.iter().map(|&(member, _)| member).chain(failing_checks.clone()).collect();
        let outage = (!marked.is_empty())
            .then(|| Outage::new(self.pool, marks).with_failed_checks(self.pool, &failing_checks));
        KnownOutage { outage, marked, barring, health_version, valid_until, heeded: self.heeded }
    }

    fn look_through<'m>(
        &self,
        members: impl Iterator<Item = (usize, &'m Arc<InstanceState>)>,
        policies: &[BarringPolicy<'_>],
    ) -> Findings {
        let mut found = Findings { marks: Vec::new(), failing_checks: Vec::new(), valid_until: NEVER };
        for (member, instance) in members {
            let (mark, marked_until) = self.mark(instance, policies);
            if mark != Mark::Fine {
                found.marks.push((member, mark));
                found.valid_until = found.valid_until.min(marked_until);
            }
            if self.heeded.health_checks && instance.fails_checks() {
                found.failing_checks.push(member);
            }
        }
        found
    }

    /// The instance-level policies, except those that have more instances open than their cap allows.
    fn barring_policies(&self) -> Vec<BarringPolicy<'_>> {
        let Some(group_size) = self.group_size else { return Vec::new() };

        let mut barring = Vec::new();
        for (index, (policy, set)) in self.breaker_policies.iter().zip(self.breaker_sets).enumerate() {
            if policy.level == Level::Instance && !set.exceeds_cap(policy.outlier_cap(group_size)) {
                barring.push(BarringPolicy { index, settings: &policy.settings, set });
            }
        }
        barring
    }

    /// An instance's mark, and the time until which that mark holds.
    fn mark(&self, instance: &InstanceState, policies: &[BarringPolicy<'_>]) -> (Mark, Nanos) {
        for policy in policies {
            if let Some(breaker) = instance.known_breaker(policy.set)
                && let Some(until) = breaker.barred_until(policy.settings, self.now)
            {
                return (Mark::Barred, until);
            }
        }
        match instance.avoided_until(self.now) {
            Some(until) => (Mark::Avoided, until),
            None => (Mark::Fine, NEVER),
        }
    }
}
