//! Faults that show only when the policy and the listed instances are seen together.
//!
//! All of them are warnings. Instances may also come from DNS or etcd, so nothing is said about a
//! space or a service that has no listed instance at all.

mod forwarding;
mod instances;
mod services;
mod units;

use std::sync::Arc;

use crate::diagnostic::Report;
use crate::instance::Instance;
use crate::policy::Policy;

/// Checks a policy that has compiled against the instances that its documents list.
pub(crate) fn check(policy: &Policy, listed: &[Arc<Instance>], report: &mut Report) {
    instances::check(policy, listed, report);
    units::check(&policy.spaces, listed, report);

    let by_service = policy.by_service(listed);
    for service in &policy.services.list {
        if let Some(of_service) = by_service.get(&service.name) {
            services::check(policy, service, of_service, report);
        }
    }

    forwarding::check(policy, &by_service, report);
}
