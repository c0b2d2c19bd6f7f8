//! Choosing one of the instances that routing has left.

mod instance;
mod sticky;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use liveway_policy::draw::Draw;
use liveway_policy::route::Routed;
use liveway_policy::service::{Balance, Balancer};
use smallvec::SmallVec;

pub(crate) use self::instance::InstanceState;
pub(crate) use self::sticky::Bindings;
pub use self::sticky::StickyKey;
use crate::clock::{Nanos, wall};

/// How many instances a balancer that compares load looks at, unless `maxCandidates` says.
const SAMPLE: usize = 8;
const LARGEST_SAMPLE: usize = 1_024;
/// Draws that may hit an excluded or warming instance before all are looked at instead.
const DRAWS: usize = 16;
/// Round robin has so many cursors for the sets of buckets that start with the same one.
pub(crate) const CURSORS: usize = 8;

pub(crate) struct Candidates<'a> {
    pub(crate) routed: &'a Routed<'a>,
    /// One for each member of the pool.
    pub(crate) instances: &'a [Arc<InstanceState>],
    pub(crate) now: Nanos,
}

impl Candidates<'_> {
    fn weight(&self, member: usize) -> u32 {
        self.routed.usable.pool.members[member].weight_at(|| wall().as_millis() as u64)
    }

    fn admitted(&self) -> impl Iterator<Item = usize> + Clone {
        let Routed { set, usable, .. } = self.routed;
        usable.pool.members_of(set).filter(|&member| usable.admits(member))
    }

    pub(crate) fn holds(&self, member: usize) -> bool {
        let Routed { set, usable, .. } = self.routed;
        set.contains(usable.pool.members[member].bucket) && usable.admits(member)
    }

    /// `cursors` has [`CURSORS`] for each bucket, so that calls for other cells and lanes skip no turns.
    #[inline]
    pub(crate) fn choose(
        &self,
        balance: &Balance,
        cursors: &[AtomicUsize],
        random: &mut Rng,
    ) -> Option<usize> {
        match balance.balancer {
            Balancer::Random => self.by_weight(random),
            Balancer::RoundRobin => self.in_turn(cursors, random),
            balancer => {
                self.by_load(balancer, balance.candidates.unwrap_or(SAMPLE).min(LARGEST_SAMPLE), random)
            }
        }
    }

    /// Draws by full weight and keeps a draw with the share of it that is warm, which is exact.
    #[inline]
    pub(crate) fn by_weight(&self, random: &mut Rng) -> Option<usize> {
        let Routed { set, usable, .. } = self.routed;
        let (pool, total) = (usable.pool, usable.pool.weight(set));
        for _ in 0..DRAWS {
            let member = if total > 0 {
                pool.at_weight(set, random.u64(..total))
            } else {
                pool.nth(set, random.usize(..pool.size(set).max(1)))
            }?;
            let (warm, full) = (self.weight(member), pool.members[member].weight);
            if usable.admits(member) && (warm == full || random.u32(..full) < warm) {
                return Some(member);
            }
        }
        let weights: Vec<_> = self.admitted().map(|member| self.weight(member).into()).collect();
        self.admitted().nth(random.pick(&weights))
    }

    fn in_turn(&self, cursors: &[AtomicUsize], random: &mut Rng) -> Option<usize> {
        let Routed { set, usable, .. } = self.routed;
        let others =
            set.iter().skip(1).reduce(|sum, bucket| sum + bucket).map_or(0, |sum| 1 + sum % (CURSORS - 1));
        let (cursor, size) = (cursors.get(set.iter().next()? * CURSORS + others)?, usable.pool.size(set));
        // A retry takes no turn, or a failing instance would be first for every call.
        let turns = (0..size.min(DRAWS)).filter(|_| usable.tried.is_empty());
        let mut next = turns.filter_map(|_| usable.pool.nth(set, cursor.fetch_add(1, Relaxed) % size));
        next.find(|&member| usable.admits(member))
            .or_else(|| self.admitted().nth(random.usize(..usable.count(set).max(1) as usize)))
    }

    fn by_load(&self, balancer: Balancer, sample: usize, random: &mut Rng) -> Option<usize> {
        // A sample is drawn by weight already, so its members then count alike.
        let mut members: SmallVec<[(usize, f64); SAMPLE]> =
            match self.routed.usable.pool.size(&self.routed.set) <= sample {
                true => self.admitted().map(|member| (member, self.weight(member).into())).collect(),
                false => (0..sample).filter_map(|_| Some((self.by_weight(random)?, 1.0))).collect(),
            };
        if members.iter().all(|(_, weight)| *weight == 0.0) {
            members.iter_mut().for_each(|(_, weight)| *weight = 1.0);
        }
        members.retain(|(_, weight)| *weight > 0.0);
        // An instance that has not been measured lately is taken to be as fast as the fastest.
        let fastest = members
            .iter()
            .filter_map(|&(member, _)| self.instances[member].latency(self.now))
            .min()
            .unwrap_or(1);
        let cost = |member: usize| {
            let peer = &self.instances[member];
            let (active, latency) = (
                f64::from(peer.in_flight.load(Relaxed)) + 1.0,
                peer.latency(self.now).unwrap_or(fastest) as f64,
            );
            let load = match balancer {
                Balancer::ShortestResponse => active * latency,
                Balancer::WeightedResponse => latency,
                _ => active,
            };
            load * f64::from(peer.strikes(self.now) + 1)
        };
        let costs: SmallVec<[f64; SAMPLE]> = members.iter().map(|&(member, _)| cost(member)).collect();
        let least = costs.iter().copied().fold(f64::INFINITY, f64::min);
        let share = |(&(_, weight), &cost): (&(usize, f64), &f64)| {
            let share = if balancer == Balancer::WeightedResponse || cost == least {
                weight * least / cost
            } else {
                0.0
            };
            (share * 65_536.0).ceil() as u64
        };
        let shares: SmallVec<[u64; SAMPLE]> = members.iter().zip(&costs).map(share).collect();
        members.get(random.pick(&shares)).map(|&(member, _)| member)
    }

    /// The member that a sticky key belongs to.
    pub(crate) fn by_hash(&self, key: u64) -> Option<usize> {
        let members = &self.routed.usable.pool.members;
        let scored =
            self.admitted().map(|member| (member, sticky::score(key, &members[member], self.weight(member))));
        scored.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(member, _)| member)
    }
}
