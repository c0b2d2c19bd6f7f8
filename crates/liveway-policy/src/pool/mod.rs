//! A service's instances, indexed for routing.
//!
//! Instances that no routing step can tell apart share a bucket, and the steps narrow a set of
//! buckets. So a decision costs the same for ten instances as for ten thousand.
//!
//! A pool is immutable. A change makes a copy, which shares all but a few chunks with it.

mod bucket;
mod change;
mod index;
mod member;
mod roster;
mod set;
mod table;
#[cfg(test)]
mod tests;
mod usable;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use self::bucket::Bucket;
use self::bucket::{BucketKey, LaneId, LaneMembership};
pub use self::change::Change;
use self::index::Index;
pub use self::member::Member;
use self::member::hash_of;
use self::roster::{Entry, Roster};
pub use self::set::Set;
pub use self::table::MemberTable;
pub use self::usable::{Mark, Outage, Pass, Usable};
use crate::here::Here;
use crate::instance::Instance;
use crate::policy::Policy;
use crate::service::Service;
use crate::space::Standing;
use crate::{Map, Text};

/// The instances of one service as one caller sees them, with the sets of buckets that routing asks for.
#[derive(Clone, Debug, Default)]
pub struct Pool {
    /// The instances. A member is named by its position here.
    pub members: MemberTable<Member>,
    /// A bucket that has lost its last member stays, so that the others keep their positions. It is in no set.
    pub buckets: Vec<Bucket>,
    by_hash: PositionsByHash,
    /// The positions in `members` that removals have left.
    vacant_positions: rpds::Stack<usize, archery::ArcTK>,
    http2_member_count: usize,
    /// Whether any member has the label `protocol: h2`.
    pub has_http2_members: bool,
    /// Whether any member has weight 0.
    has_drained: bool,
    /// Whether any member has a priority other than 0.
    pub has_backups: bool,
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

/// From the hash of an address to its member, in a map whose clones share their entries.
#[derive(Clone, Debug)]
struct PositionsByHash(rpds::HashTrieMap<u64, usize, archery::ArcTK, foldhash::fast::RandomState>);

impl Default for PositionsByHash {
    fn default() -> Self {
        Self(rpds::HashTrieMap::new_with_hasher_and_ptr_kind(Default::default()))
    }
}

impl Pool {
    /// Sorts a service's instances into buckets. Of two instances with one address, the later counts.
    pub(crate) fn new(service: &Service, instances: &[Arc<Instance>], policy: &Policy, here: &Here) -> Self {
        let distinct: Map<_, _> =
            instances.iter().map(|instance| (hash_of(instance.address()), instance)).collect();
        let mut members = Vec::with_capacity(distinct.len());
        let mut by_bucket = BTreeMap::<_, Vec<_>>::new();
        for instance in distinct.into_values() {
            by_bucket.entry(BucketKey::of(instance, service, policy, here)).or_default().push(instance);
        }

        let mut buckets = Vec::with_capacity(by_bucket.len());
        for (key, mut instances) in by_bucket {
            instances.sort_by_key(|instance| instance.address());
            let mut entries = Vec::with_capacity(instances.len());
            for (rank, instance) in instances.into_iter().enumerate() {
                entries.push(Entry::new(members.len(), instance.weight));
                members.push(Member::new(instance, buckets.len(), rank));
            }
            buckets.push(Bucket::new(key, Roster::new(&entries)));
        }

        let mut by_hash = PositionsByHash::default();
        for (position, member) in members.iter().enumerate() {
            by_hash.0.insert_mut(member.hash, position);
        }

        let http2_member_count = members.iter().filter(|member| member.instance.speaks_h2()).count();
        Self { members: members.into(), buckets, by_hash, http2_member_count, ..Self::default() }
            .indexed(service)
    }

    /// The same members and buckets, with all that follows from them worked out anew.
    fn indexed(self, service: &Service) -> Self {
        let mut pool = Self {
            members: self.members,
            by_hash: self.by_hash,
            vacant_positions: self.vacant_positions,
            http2_member_count: self.http2_member_count,
            has_http2_members: self.http2_member_count > 0,
            destinations: vec![Set::default(); service.destinations.len()],
            ..Self::default()
        };
        for (index, bucket) in self.buckets.iter().enumerate() {
            if !bucket.members.is_empty() {
                pool.index_bucket(index, &bucket.key);
            }
        }
        pool.buckets = self.buckets;
        pool
    }

    /// Enters a bucket into every set that it belongs to.
    fn index_bucket(&mut self, bucket: usize, key: &BucketKey) {
        self.has_drained |= key.is_drained;
        self.has_backups |= key.priority > 0;
        self.groups.add(key.group.clone(), bucket);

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

        for LaneMembership { lane, by_label } in &key.lanes {
            if *by_label && !self.labelled_lanes.contains(&lane.code) {
                self.labelled_lanes.push(lane.code.clone());
            }
            self.lanes.add(lane.clone(), bucket);
        }

        for &destination in &key.destinations {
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
        !self.members.is_empty() && self.size(&self.spaceless) == self.members.len()
    }

    /// The member whose address has this [hash](Member::hash).
    pub fn member_with_hash(&self, hash: u64) -> Option<usize> {
        self.by_hash.0.get(&hash).copied()
    }

    /// Whether two members are in the same unit and the same lanes, and have the same priority.
    pub fn are_peers(&self, one: usize, other: usize) -> bool {
        let unit_of = |standing| if let Standing::In { unit, .. } = standing { Some(unit) } else { None };
        let [one, other] = [one, other].map(|member| &self.buckets[self.members[member].bucket].key);
        unit_of(one.standing) == unit_of(other.standing)
            && one.lanes == other.lanes
            && one.priority == other.priority
    }

    /// The positions in `members` of the members of `set`.
    pub fn members_of<'a>(&'a self, set: &'a Set) -> impl Iterator<Item = usize> + Clone {
        set.iter().flat_map(|bucket| self.buckets[bucket].members.iter())
    }

    /// The number of members in `set`.
    #[inline]
    pub fn size(&self, set: &Set) -> usize {
        set.iter().map(|bucket| self.buckets[bucket].members.len()).sum()
    }

    /// The total weight of the members of `set`.
    #[inline]
    pub fn weight(&self, set: &Set) -> u64 {
        set.iter().map(|bucket| self.buckets[bucket].members.weight()).sum()
    }

    /// The member at `position` when the members of `set` are counted off.
    pub fn nth(&self, set: &Set, mut position: usize) -> Option<usize> {
        for bucket in set.iter() {
            let members = &self.buckets[bucket].members;
            if position < members.len() {
                return Some(members.nth(position));
            }
            position -= members.len();
        }
        None
    }

    /// The member at `point` when the weights of `set` are laid end to end.
    pub fn at_weight(&self, set: &Set, mut point: u64) -> Option<usize> {
        for bucket in set.iter() {
            let members = &self.buckets[bucket].members;
            if point < members.weight() {
                return Some(members.at_weight(point));
            }
            point -= members.weight();
        }
        None
    }
}
