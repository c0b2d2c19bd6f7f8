//! The input of a routing decision.

use super::scope::Scope;
use crate::here::Here;
use crate::keys::Keys;
use crate::policy::Policy;
use crate::request::Request;
use crate::service::{EffectivePolicy, Service};
use crate::space::Entry;

/// Everything that the routing of one call depends on, apart from the instances and the random draws.
#[derive(Clone, Copy, Debug)]
pub struct RouteQuery<'a> {
    pub policy: &'a Policy,
    /// The caller's place in the policy.
    pub here: &'a Here,
    /// The service that is called.
    pub service: &'a Service,
    /// The service's policy for this group, path and method.
    pub effective: &'a EffectivePolicy,
    pub request: Request<'a>,
    pub keys: &'a Keys,
    pub scope: Scope<'a>,
    /// The service group that the call asks for. It is empty for the default group.
    pub group: &'a str,
    /// Whether the call is a write, which a `READ` unit or cell does not admit.
    pub write: bool,
    /// Whether the call is part of a write that this process is running.
    pub is_in_own_write: bool,
    pub origin: Origin,
    pub narrowing: Narrowing,
}

/// Which steps narrow the instances. A layer that is used alone takes only its own step.
#[derive(Clone, Copy, Debug)]
pub struct Narrowing {
    /// The unit step, and the cell or distance step that follows from it.
    pub units: bool,
    /// The step of the service's tag rules.
    pub destinations: bool,
    pub lanes: bool,
}

impl Narrowing {
    pub const ALL: Self = Self { units: true, destinations: true, lanes: true };
}

/// Who makes a call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    /// A service that calls another.
    #[default]
    Service,
    /// A gateway, for any request that is not cross-region.
    Edge,
    /// A gateway, on a live domain with a cross-region rule.
    CrossRegionEdge,
}

impl Origin {
    /// The origin of a gateway's call. `entry` is `None` if the request's host is no live domain.
    pub fn of_gateway(entry: Option<&Entry<'_>>) -> Self {
        if entry.is_some_and(Entry::sends_home) { Self::CrossRegionEdge } else { Self::Edge }
    }
}
