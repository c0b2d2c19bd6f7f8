//! The randomness that a decision may use, and the account that it gives of itself.

use std::fmt::Arguments;

use smallvec::SmallVec;

/// The weights of one draw. Up to eight need no allocation.
pub(crate) type Weights = SmallVec<[u64; 8]>;

/// A step of a decision, under which `explain` lists its notes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// A gateway checks who its client is, or shows a service who it is itself.
    Authentication,
    /// A gateway finds the service to call.
    Cluster,
    /// An edge finds the request's user.
    User,
    /// The request is tagged with a lane, or routed by its lane.
    Lane,
    /// The service's effective policy is found.
    Service,
    Unit,
    /// A tag rule chooses a destination.
    Route,
    Cell,
    /// Backup instances are held in reserve.
    Priority,
}

/// Makes a decision's random choices, and hears why the decision went as it did.
///
/// Live traffic draws at random and ignores the notes. `explain` takes every branch in turn and keeps them.
pub trait Draw {
    /// Picks an index in proportion to `weights`. If all are 0, any index may be picked.
    fn pick(&mut self, weights: &[u64]) -> usize;

    /// Says why a step went as it did.
    fn note(&mut self, _step: Step, _why: Arguments<'_>) {}

    /// Says which unit or cell was chosen.
    fn chose(&mut self, _step: Step, _code: &str) {}
}

impl Draw for fastrand::Rng {
    fn pick(&mut self, weights: &[u64]) -> usize {
        if weights.len() <= 1 {
            return 0;
        }
        match weights.iter().sum() {
            0 => self.usize(..weights.len()),
            total => index_at(weights, self.u64(..total)),
        }
    }
}

/// The index whose weight holds `point` when the weights are laid end to end. Past their end, it is 0.
pub fn index_at(weights: &[u64], mut point: u64) -> usize {
    for (index, &weight) in weights.iter().enumerate() {
        if point < weight {
            return index;
        }
        point -= weight;
    }
    0
}

/// A hash that is the same in every process and release: the low 64 bits of MurmurHash3 x64-128 with seed 0.
pub fn stable_hash(mut bytes: &[u8]) -> u64 {
    murmur3::murmur3_x64_128(&mut bytes, 0).unwrap_or_default() as u64
}
