//! A [`Draw`] that takes every outcome of every draw in turn.

use std::fmt::Arguments;

use super::explanation::Explanation;
use crate::draw::{Draw, Step};

/// Walks the tree of a decision's draws, depth first. Each run of the decision follows one branch.
#[derive(Default)]
pub(super) struct Explorer {
    /// The draws of the current branch, in order. A run replays them, and adds any that follow.
    forks: Vec<Fork>,
    /// How many draws the current run has made.
    draws_made: usize,
    /// What all runs so far have found.
    pub(super) explanation: Explanation,
}

/// One draw, and which of its outcomes the current branch takes.
struct Fork {
    /// The outcomes that have a chance.
    outcomes: Vec<Outcome>,
    taken: usize,
}

/// One result that a draw may have.
struct Outcome {
    /// What `Draw::pick` returns.
    index: usize,
    chance: f64,
}

impl Fork {
    fn new(weights: &[u64]) -> Self {
        let total: u64 = weights.iter().sum();
        let chance =
            |weight: u64| if total == 0 { 1.0 / weights.len() as f64 } else { weight as f64 / total as f64 };

        let outcomes = weights
            .iter()
            .enumerate()
            .map(|(index, &weight)| Outcome { index, chance: chance(weight) })
            .filter(|outcome| outcome.chance > 0.0)
            .collect();
        Self { outcomes, taken: 0 }
    }

    /// The outcome that is taken. A draw among no weights has none.
    fn outcome(&self) -> Option<&Outcome> {
        self.outcomes.get(self.taken)
    }
}

impl Explorer {
    /// The chance that a real request takes the current branch.
    pub(super) fn branch_chance(&self) -> f64 {
        self.forks.iter().filter_map(Fork::outcome).map(|outcome| outcome.chance).product()
    }

    /// Prepares the next run, and returns whether a branch is left for it.
    pub(super) fn next_branch(&mut self) -> bool {
        self.draws_made = 0;
        while let Some(last) = self.forks.last_mut() {
            last.taken += 1;
            if last.outcome().is_some() {
                return true;
            }
            self.forks.pop();
        }
        false
    }

    fn is_first_branch(&self) -> bool {
        self.forks.iter().all(|fork| fork.taken == 0)
    }
}

impl Draw for Explorer {
    fn pick(&mut self, weights: &[u64]) -> usize {
        if self.draws_made == self.forks.len() {
            self.forks.push(Fork::new(weights));
        }
        let fork = &self.forks[self.draws_made];
        self.draws_made += 1;
        fork.outcome().map_or(0, |outcome| outcome.index)
    }

    fn note(&mut self, step: Step, why: Arguments<'_>) {
        let is_alternative = !self.is_first_branch();
        let steps = &mut self.explanation.steps;
        let note = (step, why.to_string());
        if steps.contains(&note) {
            return;
        }

        // The note of a later branch stands beside the last note of its step.
        match steps.iter().rposition(|(noted, _)| *noted == step) {
            Some(last) if is_alternative => steps.insert(last + 1, note),
            _ => steps.push(note),
        }
    }

    fn chose(&mut self, step: Step, code: &str) {
        let chosen = match step {
            Step::Unit => &mut self.explanation.units,
            _ => &mut self.explanation.cells,
        };
        chosen.insert(code.to_owned());
    }
}
