//! A service's instances, indexed for routing.
//!
//! Instances that no routing step can tell apart share a bucket, and the steps narrow a set of
//! buckets. So a decision costs the same for ten instances as for ten thousand.

mod bucket;
mod index;
mod member;
mod set;
mod usable;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use self::bucket::Bucket;
use self::bucket::{BucketKey, LaneId, LaneMembership};
use self::index::Index;
pub use self::member::Member;
pub use self::set::Set;
pub use self::usable::{Mark, Outage, Pass, Usable};
use crate::here::Here;
use crate::instance::Instance;
use crate::policy::Policy;
use crate::service::Service;
use crate::space::Standing;
use crate::{Map, Text};

/// The instances of one service as one caller sees them, with the sets of buckets that routing asks for.
#[derive(Debug, Default)]
pub struct Pool {
    /// The instances, sorted by bucket and then by address.
    pub members: Vec<Member>,
    pub buckets: Vec<Bucket>,
    /// For each member, the sum of its own weight and the weights before it in its bucket.
    running_weights: Vec<u64>,
    /// Whether any member has the label `protocol: h2`.
    pub has_http2_members: bool,
    /// Whether any member has weight 0.
    has_drained: bool,
    pub(crate) healthy: Set,
    /// The buckets that are outside every live space.
    pub(crate) spaceless: Set,
    /// The buckets that are in a unit and name no cell.
    pub(crate) without_cell: Set,
    /// The buckets that are not known to be in another cloud than the caller.
    pub(crate) same_cloud: Set,
    /// The buckets that are not known to be in another cluster than the caller.
    pub(crate) same_cluster: Set,
    /// The buckets of each service group. The default group's name is `""`.
    pub(crate) groups: Index<Text>,
    pub(crate) units: Index<usize>,
    pub(crate) cells: Index<usize>,
    pub(crate) lanes: Index<LaneId>,
    /// The lanes that some instance has by an OpenSergo label. They count as defined.
    pub(crate) labelled_lanes: Vec<Text>,
    /// The buckets that each of the service's destinations selects.
    pub(crate) destinations: Vec<Set>,
}

impl Pool {
    /// Sorts a service's instances into buckets. Of two instances with one address, the later counts.
    pub(crate) fn new(service: &Service, instances: &[Arc<Instance>], policy: &Policy, here: &Here) -> Self {
        let by_address: Map<_, _> = instances.iter().map(|instance| (instance.address(), instance)).collect();
        let mut by_bucket = BTreeMap::<_, Vec<_>>::new();
        for instance in by_address.into_values() {
            by_bucket.entry(BucketKey::of(instance, service, policy, here)).or_default().push(instance);
        }

        let mut pool = Self {
            members: Vec::with_capacity(instances.len()),
            destinations: vec![Set::default(); service.destinations.len()],
            ..Self::default()
        };
        for (key, mut instances) in by_bucket {
            instances.sort_by_key(|instance| instance.address());
            pool.add_bucket(key, &instances);
        }
        pool
    }

    fn add_bucket(&mut self, key: BucketKey, instances: &[&Arc<Instance>]) {
        let bucket = self.buckets.len();
        let first_member = self.members.len();

        let mut weight = 0;
        for instance in instances {
            weight += u64::from(instance.weight);
            self.has_http2_members |= instance.speaks_h2();
            self.running_weights.push(weight);
            self.members.push(Member::new(instance, bucket));
        }

        let members = first_member..self.members.len();
        self.buckets.push(Bucket {
            members,
            weight,
            standing: key.standing,
            healthy: key.healthy,
            is_drained: key.is_drained,
        });
        self.has_drained |= key.is_drained;
        self.index_bucket(bucket, key);
    }

    /// Enters a bucket into every set that it belongs to.
    fn index_bucket(&mut self, bucket: usize, key: BucketKey) {
        self.groups.add(key.group, bucket);

        match key.standing {
            Standing::In { unit, cell } => {
                self.units.add(unit, bucket);
                if let Some(cell) = cell {
                    self.cells.add(cell, bucket);
                }
                if !key.names_cell {
                    self.without_cell.insert(bucket);
                }
            }
            Standing::Spaceless => self.spaceless.insert(bucket),
            Standing::Lost => {}
        }

        for LaneMembership { lane, by_label } in key.lanes {
            if by_label && !self.labelled_lanes.contains(&lane.code) {
                self.labelled_lanes.push(lane.code.clone());
            }
            self.lanes.add(lane, bucket);
        }

        for destination in key.destinations {
            self.destinations[destination].insert(bucket);
        }

        if key.healthy {
            self.healthy.insert(bucket);
        }
        if key.same_cloud {
            self.same_cloud.insert(bucket);
        }
        if key.same_cluster {
            self.same_cluster.insert(bucket);
        }
    }

    /// Whether the pool has instances, and all of them are outside every live space.
    pub(crate) fn is_all_spaceless(&self) -> bool {
        !self.buckets.is_empty() && self.spaceless.iter().count() == self.buckets.len()
    }

    /// The positions in `members` of the members of `set`.
    pub fn members_of<'a>(&'a self, set: &'a Set) -> impl Iterator<Item = usize> + Clone {
        set.iter().flat_map(|bucket| self.buckets[bucket].members.clone())
    }

    /// The number of members in `set`.
    #[inline]
    pub fn size(&self, set: &Set) -> usize {
        set.iter().map(|bucket| self.buckets[bucket].members.len()).sum()
    }

    /// The total weight of the members of `set`.
    #[inline]
    pub fn weight(&self, set: &Set) -> u64 {
        set.iter().map(|bucket| self.buckets[bucket].weight).sum()
    }

    /// The member at `position` when the members of `set` are counted off.
    pub fn nth(&self, set: &Set, mut position: usize) -> Option<usize> {
        for bucket in set.iter() {
            let members = &self.buckets[bucket].members;
            if position < members.len() {
                return Some(members.start + position);
            }
            position -= members.len();
        }
        None
    }

    /// The member at `point` when the weights of `set` are laid end to end.
    pub fn at_weight(&self, set: &Set, mut point: u64) -> Option<usize> {
        for bucket in set.iter() {
            let Bucket { members, weight, .. } = &self.buckets[bucket];
            if point < *weight {
                return Some(members.start + position_at(&self.running_weights[members.clone()], point));
            }
            point -= weight;
        }
        None
    }
}

/// The position of the first running weight that is above `point`. The last one must be.
#[inline]
fn position_at(running_weights: &[u64], point: u64) -> usize {
    // Weights are nearly always equal, and then this guess is right.
    let guess = ((point / running_weights[0].max(1)) as usize).min(running_weights.len() - 1);
    let is_right = running_weights[guess] > point && (guess == 0 || running_weights[guess - 1] <= point);
    if is_right { guess } else { running_weights.partition_point(|&total| total <= point) }
}
