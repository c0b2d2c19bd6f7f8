//! A service's instances, indexed for routing.
//!
//! Instances that no routing step can tell apart share a bucket, and the steps narrow a set of
//! buckets. So a decision costs the same for ten instances as for ten thousand.

mod set;
mod usable;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

pub use self::set::Set;
pub use self::usable::{Mark, Outage, Pass, Usable};
use crate::draw::stable_hash;
use crate::format::service::ServiceType;
use crate::here::Here;
use crate::instance::Instance;
use crate::location::{CLOUD, CLUSTER, SERGO};
use crate::policy::Policy;
use crate::service::Service;
use crate::space::Standing;
use crate::{Map, Text};

#[derive(Debug)]
pub struct Member {
    pub instance: Arc<Instance>,
    pub bucket: usize,
    pub weight: u32,
    /// Of the address: the same in every process.
    pub hash: u64,
    /// When it started, in milliseconds since 1970, and how many more it needs to warm up.
    warmup: Option<(u64, u64)>,
}

#[derive(Debug)]
pub struct Bucket {
    pub members: Range<usize>,
    pub weight: u64,
    pub standing: Standing,
    pub healthy: bool,
}

/// All that routing can see of an instance.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Traits {
    group: Text,
    standing: Standing,
    names_cell: bool,
    /// Each with its lane space, and whether it is an OpenSergo label.
    lanes: SmallVec<[(Text, Text, bool); 1]>,
    destinations: Vec<usize>,
    same_cloud: bool,
    same_cluster: bool,
    healthy: bool,
}

/// The buckets under each of a few keys.
#[derive(Debug, Default)]
pub(crate) struct Index<K>(Vec<(K, Set)>);

impl<K: PartialEq> Index<K> {
    fn add(&mut self, key: K, bucket: usize) {
        let position = self.0.iter().rposition(|(own, _)| *own == key).unwrap_or_else(|| {
            self.0.push((key, Set::default()));
            self.0.len() - 1
        });
        self.0[position].1.insert(bucket);
    }

    #[inline]
    pub(crate) fn find(&self, wanted: impl Fn(&K) -> bool) -> &Set {
        self.0.iter().find(|(key, _)| wanted(key)).map_or(Set::EMPTY, |(_, set)| set)
    }

    #[inline]
    pub(crate) fn get(&self, wanted: K) -> &Set {
        self.find(|key| *key == wanted)
    }
}

#[derive(Debug, Default)]
pub struct Pool {
    /// By bucket, then by address.
    pub members: Vec<Member>,
    pub buckets: Vec<Bucket>,
    /// For each member, the weights up to and with its own, within its bucket.
    running_weights: Vec<u64>,
    pub(crate) healthy: Set,
    pub(crate) spaceless: Set,
    /// In a unit, and naming no cell.
    pub(crate) cellless: Set,
    pub(crate) same_cloud: Set,
    pub(crate) same_cluster: Set,
    /// The default group is `""`.
    pub(crate) groups: Index<Text>,
    pub(crate) units: Index<usize>,
    pub(crate) cells: Index<usize>,
    pub(crate) lanes: Index<(Text, Text)>,
    /// The lanes that an instance has by an OpenSergo label, which count as defined.
    pub(crate) labels: Vec<Text>,
    pub(crate) destinations: Vec<Set>,
}

impl Traits {
    fn of(instance: &Instance, service: &Service, policy: &Policy, here: &Here) -> Self {
        let location = &instance.location;
        let in_space = |lane: &str, labelled| {
            let (space, lane) = policy.lanes.resolve(&location.lane_space, lane);
            (space.into(), lane.into(), labelled)
        };
        let labels = policy.lanes.sergo.workload_labels(&service.name, location);
        let mut lanes: SmallVec<_> = labels.map(|label| in_space(label, true)).collect();
        if lanes.is_empty() || !location.lane.is_empty() {
            lanes.push(in_space(&location.lane, location.labels.get(SERGO) == Some(&location.lane)));
        }
        let shares =
            |key| location.get(key).zip(here.location.get(key)).is_none_or(|(own, callers)| own == callers);
        let healthy = location.get("state").is_none_or(|state| match service.kind {
            ServiceType::Http => !["hangup", "suspend"].iter().any(|bad| state.eq_ignore_ascii_case(bad)),
            ServiceType::RpcApp | ServiceType::RpcInterface => state.eq_ignore_ascii_case("healthy"),
        });
        let selecting =
            service.destinations.iter().enumerate().filter(|(_, (when, _))| when.selects(location));
        Self {
            group: if service.is_default_group(&location.group) {
                Text::default()
            } else {
                location.group.to_ascii_lowercase()
            },
            standing: policy.spaces.standing(location),
            names_cell: !location.cell.is_empty(),
            lanes,
            destinations: selecting.map(|(index, _)| index).collect(),
            same_cloud: shares(CLOUD),
            same_cluster: shares(CLUSTER),
            healthy,
        }
    }
}

impl Member {
    fn new(instance: &Arc<Instance>, bucket: usize) -> Self {
        let number = |key| {
            instance.location.get(key).and_then(|value| value.parse::<f64>().ok()).map(|value| value as u64)
        };
        let warmup = number("timestamp").zip(number("warmup").or(Some(120_000)));
        Self {
            instance: instance.clone(),
            bucket,
            weight: instance.weight,
            hash: stable_hash(instance.address().as_bytes()),
            warmup: warmup.filter(|&(start, length)| start > 0 && length > 0),
        }
    }

    /// Its weight while it warms up. `now` gives milliseconds since 1970.
    #[inline]
    pub fn weight_at(&self, now: impl FnOnce() -> u64) -> u32 {
        let Some((start, length)) = self.warmup else { return self.weight };
        match now().saturating_sub(start) {
            0 => 0,
            up if up >= length => self.weight,
            up => ((u128::from(self.weight) * u128::from(up) / u128::from(length)) as u32)
                .max(1)
                .min(self.weight),
        }
    }
}

impl Pool {
    /// Of two instances with one address, the later counts.
    pub(crate) fn new(service: &Service, instances: &[Arc<Instance>], policy: &Policy, here: &Here) -> Self {
        let by_address: Map<_, _> = instances.iter().map(|instance| (instance.address(), instance)).collect();
        let mut sorted = BTreeMap::<_, Vec<_>>::new();
        for instance in by_address.into_values() {
            sorted.entry(Traits::of(instance, service, policy, here)).or_default().push(instance);
        }
        let mut pool =
            Self { destinations: vec![Set::default(); service.destinations.len()], ..Self::default() };
        pool.members.reserve_exact(instances.len());
        for (traits, mut instances) in sorted {
            instances.sort_by_key(|instance| instance.address());
            let (bucket, first, mut weight) = (pool.buckets.len(), pool.members.len(), 0);
            for instance in instances {
                weight += u64::from(instance.weight);
                pool.running_weights.push(weight);
                pool.members.push(Member::new(instance, bucket));
            }
            let (standing, healthy) = (traits.standing, traits.healthy);
            pool.buckets.push(Bucket { members: first..pool.members.len(), weight, standing, healthy });
            pool.index(bucket, traits);
        }
        pool
    }

    fn index(&mut self, bucket: usize, traits: Traits) {
        self.groups.add(traits.group, bucket);
        if let Standing::In { unit, cell } = traits.standing {
            self.units.add(unit, bucket);
            cell.into_iter().for_each(|cell| self.cells.add(cell, bucket));
        }
        for (space, lane, labelled) in traits.lanes {
            if labelled && !self.labels.contains(&lane) {
                self.labels.push(lane.clone());
            }
            self.lanes.add((space, lane), bucket);
        }
        traits.destinations.into_iter().for_each(|destination| self.destinations[destination].insert(bucket));
        for (set, holds) in [
            (&mut self.healthy, traits.healthy),
            (&mut self.spaceless, traits.standing == Standing::Spaceless),
            (&mut self.cellless, matches!(traits.standing, Standing::In { .. }) && !traits.names_cell),
            (&mut self.same_cloud, traits.same_cloud),
            (&mut self.same_cluster, traits.same_cluster),
        ] {
            if holds {
                set.insert(bucket);
            }
        }
    }

    /// The positions of the members of some buckets.
    pub fn members_of<'a>(&'a self, set: &'a Set) -> impl Iterator<Item = usize> + Clone {
        set.iter().flat_map(|bucket| self.buckets[bucket].members.clone())
    }

    #[inline]
    pub fn size(&self, set: &Set) -> usize {
        set.iter().map(|bucket| self.buckets[bucket].members.len()).sum()
    }

    #[inline]
    pub fn weight(&self, set: &Set) -> u64 {
        set.iter().map(|bucket| self.buckets[bucket].weight).sum()
    }

    /// The member at `position` when the members of `set` are counted off.
    pub fn nth(&self, set: &Set, mut position: usize) -> Option<usize> {
        set.iter().find_map(|bucket| {
            let members = &self.buckets[bucket].members;
            position
                .checked_sub(members.len())
                .map(|rest| position = rest)
                .is_none()
                .then(|| members.start + position)
        })
    }

    /// The member at `point` when the weights of `set` are laid end to end.
    pub fn at_weight(&self, set: &Set, mut point: u64) -> Option<usize> {
        let mut buckets = set.iter().map(|bucket| &self.buckets[bucket]);
        let bucket =
            buckets.find(|bucket| point.checked_sub(bucket.weight).map(|rest| point = rest).is_none())?;
        let running = &self.running_weights[bucket.members.clone()];
        // Weights are nearly always equal, and then the first guess is right.
        let guess = ((point / running[0].max(1)) as usize).min(running.len() - 1);
        let fits = running[guess] > point && (guess == 0 || running[guess - 1] <= point);
        Some(
            bucket.members.start
                + if fits { guess } else { running.partition_point(|&total| total <= point) },
        )
    }
}
