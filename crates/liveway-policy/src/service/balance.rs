//! A service's `loadBalancePolicy`: how one of the candidate instances is chosen.

use super::setting::implementation;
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
    /// How many instances a balancer that compares load looks at. It is never `Some(0)`.
    pub candidates: Option<usize>,
}

impl Balance {
    pub(super) fn compile(policy: &written::BalancePolicy, report: &mut Report) -> Self {
        Self {
            balancer: implementation(&policy.kind, &BALANCERS, report),
            sticky: policy.sticky.get().filter(|&sticky| sticky != Sticky::None),
            candidates: policy.candidates.get().filter(|&count| count > 0).map(|count| count as usize),
        }
    }
}
