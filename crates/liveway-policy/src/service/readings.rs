//! The policies of a request whose path backends read in more than one way.
//!
//! A request can pass the permissions and the limits of several policies, so it is held to those of every
//! reading. It can go to only one unit and lane, so for routing the readings must agree.

use std::iter::once;

use super::compiled::{Group, Service};
use super::effective::EffectivePolicy;
use super::govern::Governed;
use crate::path::{Reading, caseless, choose_match, normal, other_readings};
use crate::request::Request;

impl Service {
    /// Of the `usual` policy and those of the other `readings`, the one that routes a request as all of them ask.
    #[cold]
    pub(super) fn govern_for_all<'s, 'r>(
        &'s self,
        usual: Governed<'s, 'r>,
        readings: &[Reading],
        group: &Group,
        request: &Request<'r>,
        grpc: bool,
    ) -> Governed<'s, 'r> {
        let mut matches = vec![usual];
        for reading in readings.iter().filter(|reading| group.paths.is_plausible(reading, self.is_rpc())) {
            let Governed { effective, write, .. } = self.govern_reading(&reading.path, group, request, grpc);
            matches.push(Governed { effective, write, ..usual });
        }

        let covers = |chosen: Governed<'_, '_>, other: Governed<'_, '_>| {
            chosen.effective.has_routing_of(other.effective) && (chosen.write || !other.write)
        };
        choose_match(request.uri.path(), &matches, covers).unwrap_or(Governed { is_ambiguous: true, ..usual })
    }

    /// The policies whose permissions and limits a request must pass besides those of `governing`. For nearly
    /// every request there is none.
    #[inline]
    pub fn further_policies(
        &self,
        governing: &EffectivePolicy,
        group: &Group,
        request: &Request<'_>,
        grpc: bool,
    ) -> Vec<&EffectivePolicy> {
        let mut policies = Vec::new();
        if !group.has_paths {
            return policies;
        }
        let mut add = |policy: &EffectivePolicy| {
            let is_new = policy.index != governing.index
                && policies.iter().all(|known: &&EffectivePolicy| known.index != policy.index);
            if is_new {
                policies.push(&self.effective_policies[policy.index]);
            }
        };

        let readings = other_readings(request.uri.path());
        if !readings.is_empty() {
            add(self.govern_usual(group, request, grpc).effective);
        }
        for reading in &readings {
            let policy = self.govern_reading(&reading.path, group, request, grpc).effective;
            if group.paths.is_plausible(reading, self.is_rpc()) || !governing.has_access_rules_of(policy) {
                add(policy);
            }
        }

        // Paths are case-sensitive, as in JoyLive. But Express ignores case, so another case must not
        // escape a permission.
        if let Some(caseless_paths) = &group.caseless_paths {
            let usual_path = normal(request.uri.path());
            for path in once(&*usual_path).chain(readings.iter().map(|reading| &*reading.path)) {
                let find = |path: &str| caseless_paths.find_normal(&caseless(path), self.is_rpc());
                let policy = self.govern_path(group, path, request.method.as_str(), grpc, find).effective;
                if !governing.has_access_rules_of(policy) {
                    add(policy);
                }
            }
        }
        policies
    }

    fn govern_reading<'s, 'p>(
        &'s self,
        path: &'p str,
        group: &Group,
        request: &Request<'p>,
        grpc: bool,
    ) -> Governed<'s, 'p> {
        let find = |path: &str| group.paths.find_normal(path, self.is_rpc());
        self.govern_path(group, path, request.method.as_str(), grpc, find)
    }
}
