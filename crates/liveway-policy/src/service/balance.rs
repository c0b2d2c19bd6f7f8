//! A service's `loadBalancePolicy`: how one of the candidate instances is chosen.

use super::setting::implementation;
use crate::condition::RequestKey;
use crate::diagnostic::Report;
use crate::format::service::{self as written, Sticky};

/// The balancers by their `policyType`. The first is the default.
const BALANCERS: [(&str, Balancer); 6] = [
    ("RANDOM", Balancer::Random),
    ("RANDOM_WEIGHT", Balancer::Random),
    ("ROUND_ROBIN", Balancer::RoundRobin),
    ("LEAST_ACTIVE", Balancer::LeastActive),
    ("SHORTEST_RESPONSE", Balancer::ShortestResponse),
    ("WEIGHT_RESPONSE", Balancer::WeightedResponse),
];

/// A load-balancing algorithm.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Balancer {
    #[default]
    Random,
    RoundRobin,
    LeastActive,
    ShortestResponse,
    WeightedResponse,
}

/// A compiled `loadBalancePolicy`.
#[derive(Debug, Default)]
pub struct Balance {
    pub balancer: Balancer,
    /// How firmly a user keeps to one instance. It is never `Some(Sticky::None)`.
    pub sticky: Option<Sticky>,
    /// The value of a request that sticks, if the request has it.
    pub sticky_key: Option<RequestKey>,
    /// How many instances a balancer that compares load looks at. It is never `Some(0)`.
    pub candidates: Option<usize>,
}

impl Balance {
    pub(super) fn compile(policy: &written::BalancePolicy, report: &mut Report) -> Self {
        let sticky = policy.sticky.get().filter(|&sticky| sticky != Sticky::None);
        // A path may inherit the key and switch stickiness off, so `NONE` draws no warning.
        if let Some(key) = policy.sticky_key.as_ref()
            && policy.sticky.is_none()
        {
            let help = "set `stickyType` to PREFERRED or FIXED";
            report.warn("no-effect", &key.at, "without a `stickyType` nothing sticks", help);
        }

        Self {
            balancer: implementation(&policy.kind, &BALANCERS, report),
            sticky,
            sticky_key: policy.sticky_key.value().and_then(|key| RequestKey::compile(key, report)),
            candidates: policy.candidates.get().filter(|&count| count > 0).map(|count| count as usize),
        }
    }
}
