//! Choosing one of the instances that routing has left.
//!
//! An instance is named by its position in the service's pool, as a `member`.

mod instance;
mod load;
mod sticky;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use liveway_policy::draw::Draw;
use liveway_policy::pool::{MemberTable, Set};
use liveway_policy::route::Routed;
use liveway_policy::service::{Balance, Balancer};

pub(crate) use self::instance::InstanceState;
use self::load::{Contender, DEFAULT_SAMPLE_SIZE, MAX_SAMPLE_SIZE, Sample};
pub(crate) use self::sticky::Bindings;
pub use self::sticky::StickyKey;
use crate::clock::{Nanos, wall};

/// How many tries may hit an excluded or warming instance before all the candidates are listed instead.
const MAX_TRIES: usize = 16;
/// How many round-robin cursors there are for the sets of buckets that start with the same bucket.
pub(crate) const CURSORS_PER_BUCKET: usize = 8;

/// The instances that an attempt may go to.
pub(crate) struct Candidates<'a> {
    pub(crate) routed: &'a Routed<'a>,
    /// One for each member of the pool, whether it is a candidate or not.
    pub(crate) instances: &'a MemberTable<Arc<InstanceState>>,
    pub(crate) now: Nanos,
}

impl Candidates<'_> {
    /// Whether `member` is one of the candidates.
    pub(crate) fn holds(&self, member: usize) -> bool {
        let Routed { set, usable, .. } = self.routed;
        set.contains(usable.pool.members[member].bucket) && usable.admits(member)
    }

    /// Chooses a member with the policy's balancer. `cursors` gives [`CURSORS_PER_BUCKET`] for each bucket.
    #[inline]
    pub(crate) fn choose<'c>(
        &self,
        balance: &Balance,
        cursors: impl FnOnce() -> &'c [AtomicUsize],
        random: &mut Rng,
    ) -> Option<usize> {
        match balance.balancer {
            Balancer::Random => self.by_weight(random),
            Balancer::RoundRobin => self.in_turn(cursors(), random),
            Balancer::LeastActive | Balancer::ShortestResponse | Balancer::WeightedResponse => {
                self.by_load(balance, random)
            }
        }
    }

    /// Draws a member in proportion to its weight, which is lower while the member warms up.
    ///
    /// A member is drawn by its full weight, and kept with a chance equal to the share of that weight which
    /// it has reached. That gives the exact proportions without listing the members.
    #[inline]
    pub(crate) fn by_weight(&self, random: &mut Rng) -> Option<usize> {
        let Routed { set, usable, .. } = self.routed;
        let pool = usable.pool;
        let total_weight = pool.weight(set);

        for _ in 0..MAX_TRIES {
            let member = if total_weight > 0 {
                pool.at_weight(set, random.u64(..total_weight))?
            } else {
                pool.nth(set, random.usize(..pool.size(set).max(1)))?
            };
            if usable.admits(member) && !self.is_skipped_for_warmup(member, random) {
                return Some(member);
            }
        }

        let weights: Vec<_> = self.members().map(|member| self.current_weight(member).into()).collect();
        self.members().nth(random.pick(&weights))
    }

    /// The member that a sticky key belongs to.
    pub(crate) fn by_hash(&self, key: u64) -> Option<usize> {
        let pool = self.routed.usable.pool;
        let score = |member: usize| sticky::score(key, &pool.members[member], self.current_weight(member));

        let scored = self.members().map(|member| (member, score(member)));
        let (winner, _) = scored.max_by(|(_, one), (_, other)| one.total_cmp(other))?;
        Some(winner)
    }

    /// Round robin. A member that is warming up lets some of its turns pass.
    fn in_turn(&self, cursors: &[AtomicUsize], random: &mut Rng) -> Option<usize> {
        let Routed { set, usable, .. } = self.routed;
        let cursor = cursors.get(cursor_index(set)?)?;
        let size = usable.pool.size(set);

        // A retry takes no turn, or a failing instance would be first for every call.
        let is_retry = !usable.tried.is_empty();
        if !is_retry {
            for _ in 0..size.min(MAX_TRIES) {
                let turn = cursor.fetch_add(1, Relaxed) % size;
                if let Some(member) = usable.pool.nth(set, turn)
                    && usable.admits(member)
                    && !self.is_skipped_for_warmup(member, random)
                {
                    return Some(member);
                }
            }
        }

        let count = usable.count(set).max(1) as usize;
        let drawn = self.members().nth(random.usize(..count))?;
        if self.is_warming(drawn) { self.by_weight(random) } else { Some(drawn) }
    }

    /// Compares the load of all the candidates or, if they are many, of a sample.
    fn by_load(&self, balance: &Balance, random: &mut Rng) -> Option<usize> {
        let Routed { set, usable, .. } = self.routed;
        let sample_size = balance.candidates.unwrap_or(DEFAULT_SAMPLE_SIZE).min(MAX_SAMPLE_SIZE);
        let contender = |member, weight| Contender {
            member,
            weight,
            is_warming: self.is_warming(member),
            state: &self.instances[member],
        };

        let mut contenders = Sample::new();
        if usable.pool.size(set) <= sample_size {
            for member in self.members() {
                contenders.push(contender(member, self.current_weight(member).into()));
            }
        } else {
            for _ in 0..sample_size {
                // The sample is drawn by weight already, so its members count alike.
                if let Some(member) = self.by_weight(random) {
                    contenders.push(contender(member, 1.0));
                }
            }
        }
        load::choose(balance.balancer, &mut contenders, self.now, random)
    }

    /// All the candidates.
    fn members(&self) -> impl Iterator<Item = usize> {
        let Routed { set, usable, .. } = self.routed;
        usable.pool.members_of(set).filter(|&member| usable.admits(member))
    }

    fn is_warming(&self, member: usize) -> bool {
        self.current_weight(member) < self.routed.usable.pool.members[member].weight
    }

    /// Draws whether a member is passed over. The chance is the share of its weight that it has yet to reach.
    #[inline]
    fn is_skipped_for_warmup(&self, member: usize, random: &mut Rng) -> bool {
        let full_weight = self.routed.usable.pool.members[member].weight;
        let weight = self.current_weight(member);
        weight < full_weight && random.u32(..full_weight) >= weight
    }

    /// The weight that a member has reached in its warm-up.
    ///
    /// Here alone time is not an argument. A warm-up goes by the wall clock, and reading that in advance
    /// would cost every call, while only a member with a warm-up needs it.
    fn current_weight(&self, member: usize) -> u32 {
        self.routed.usable.pool.members[member].weight_at(|| wall().as_millis() as u64)
    }
}

/// Which round-robin cursor a set of buckets uses. Different sets mostly get different cursors, so that
/// calls for other cells and lanes make a set skip no turns.
///
/// The set's first bucket picks a row of cursors. That bucket alone uses the first cursor of the row, and
/// larger sets are spread over the rest.
fn cursor_index(set: &Set) -> Option<usize> {
    let mut buckets = set.iter();
    let first_bucket = buckets.next()?;
    let column = match buckets.reduce(|sum, bucket| sum + bucket) {
        None => 0,
        Some(sum_of_others) => 1 + sum_of_others % (CURSORS_PER_BUCKET - 1),
    };
    Some(first_bucket * CURSORS_PER_BUCKET + column)
}
