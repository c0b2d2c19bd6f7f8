//! Buckets, and what decides which bucket an instance is in.

use std::sync::Arc;

use smallvec::SmallVec;

use super::roster::Roster;
use crate::Text;
use crate::format::service::ServiceType;
use crate::here::Here;
use crate::instance::Instance;
use crate::location::{CLOUD, CLUSTER, Location, SERGO};
use crate::policy::Policy;
use crate::service::Service;
use crate::space::Standing;

/// The members of a pool that no routing step can tell apart.
#[derive(Clone, Debug)]
pub struct Bucket {
    pub(super) members: Roster,
    pub(super) key: Arc<BucketKey>,
    pub standing: Standing,
    /// The lowest number is the best.
    pub priority: u16,
    /// Whether their `state` label lets them be called.
    pub healthy: bool,
    /// Whether their weight is 0.
    pub(super) is_drained: bool,
}

impl Bucket {
    pub(super) fn new(key: BucketKey, members: Roster) -> Self {
        Self {
            members,
            standing: key.standing,
            priority: key.priority,
            healthy: key.healthy,
            is_drained: key.is_drained,
            key: Arc::new(key),
        }
    }
}

/// All that routing can see of an instance. Instances with equal keys share a bucket.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BucketKey {
    /// The service group in lower case, or `""` for the default group.
    pub(super) group: Text,
    pub(super) standing: Standing,
    /// Whether the instance names a cell, even one that its unit does not have.
    pub(super) names_cell: bool,
    pub(super) lanes: SmallVec<[LaneMembership; 1]>,
    /// The positions of the service's destinations that select the instance.
    pub(super) destinations: Vec<usize>,
    pub(super) priority: u16,
    pub(super) same_cloud: bool,
    pub(super) same_cluster: bool,
    pub(super) healthy: bool,
    pub(super) is_drained: bool,
}

/// A lane and its lane space, with the defaults filled in.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LaneId {
    pub(crate) space: Text,
    pub(crate) code: Text,
}

/// One of the lanes that an instance serves.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LaneMembership {
    pub(super) lane: LaneId,
    /// Whether the instance has this lane by an OpenSergo label.
    pub(super) by_label: bool,
}

impl BucketKey {
    pub(super) fn of(instance: &Instance, service: &Service, policy: &Policy, here: &Here) -> Self {
        let location = &instance.location;
        let group = if service.is_default_group(&location.group) {
            Text::default()
        } else {
            location.group.to_ascii_lowercase()
        };

        Self {
            group,
            standing: policy.spaces.standing(location),
            names_cell: !location.cell.is_empty(),
            lanes: lanes_of(location, service, policy),
            destinations: destinations_of(location, service),
            priority: instance.priority,
            same_cloud: agree_on(CLOUD, location, &here.location),
            same_cluster: agree_on(CLUSTER, location, &here.location),
            healthy: is_healthy(location, service.kind),
            is_drained: instance.weight == 0,
        }
    }
}

/// The lanes that OpenSergo's workload rules give an instance, and the lane that it names itself.
///
/// An instance that has neither is in the default lane.
fn lanes_of(location: &Location, service: &Service, policy: &Policy) -> SmallVec<[LaneMembership; 1]> {
    let lane_id = |lane: &str| {
        let (space, code) = policy.lanes.resolve(&location.lane_space, lane);
        LaneId { space: space.into(), code: code.into() }
    };

    let labels = policy.lanes.sergo.workload_labels(&service.name, location);
    let mut lanes: SmallVec<_> =
        labels.map(|label| LaneMembership { lane: lane_id(label), by_label: true }).collect();

    if lanes.is_empty() || !location.lane.is_empty() {
        let by_label = location.labels.get(SERGO) == Some(&location.lane);
        lanes.push(LaneMembership { lane: lane_id(&location.lane), by_label });
    }
    lanes
}

fn destinations_of(location: &Location, service: &Service) -> Vec<usize> {
    let destinations = service.destinations.iter().enumerate();
    destinations.filter(|(_, (conditions, _))| conditions.selects(location)).map(|(index, _)| index).collect()
}

/// Whether two locations have the same value for a label. They agree if either lacks it.
fn agree_on(label: &str, instance: &Location, caller: &Location) -> bool {
    match (instance.get(label), caller.get(label)) {
        (Some(own), Some(callers)) => own == callers,
        _ => true,
    }
}

/// Reads JoyLive's `state` label. An instance without one is healthy.
fn is_healthy(location: &Location, kind: ServiceType) -> bool {
    let Some(state) = location.get("state") else { return true };
    match kind {
        ServiceType::Http => !state.eq_ignore_ascii_case("hangup") && !state.eq_ignore_ascii_case("suspend"),
        ServiceType::RpcApp | ServiceType::RpcInterface => state.eq_ignore_ascii_case("healthy"),
    }
}
