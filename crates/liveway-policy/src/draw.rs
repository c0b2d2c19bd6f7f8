//! The randomness that a decision may use, and the account that it gives of itself.

use std::fmt::Arguments;

/// A step of a decision.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Cluster,
    User,
    Lane,
    Service,
    Unit,
    Route,
    Cell,
}

/// Live traffic draws at random and keeps no account; `explain` takes every branch in turn and
/// keeps all of it.
pub trait Draw {
    /// An index, in proportion to `weights`; any of them if all are 0.
    fn pick(&mut self, weights: &[u64]) -> usize;

    /// Says why a step went as it did.
    fn note(&mut self, _step: Step, _why: Arguments<'_>) {}

    /// Says which unit or cell was chosen.
    fn chose(&mut self, _step: Step, _code: &str) {}
}

impl Draw for fastrand::Rng {
    fn pick(&mut self, weights: &[u64]) -> usize {
        match weights.iter().sum() {
            _ if weights.len() <= 1 => 0,
            0 => self.usize(..weights.len()),
            total => index_at(weights, self.u64(..total)),
        }
    }
}

/// The index whose weight holds `point` when the weights are laid end to end.
pub fn index_at(weights: &[u64], mut point: u64) -> usize {
    let holds = |&weight: &u64| point.checked_sub(weight).map(|rest| point = rest).is_none();
    weights.iter().position(holds).unwrap_or(0)
}

/// The low 64 bits of MurmurHash3 x64-128 with seed 0: the same in every process and release.
pub fn stable_hash(mut bytes: &[u8]) -> u64 {
    murmur3::murmur3_x64_128(&mut bytes, 0).unwrap_or_default() as u64
}
