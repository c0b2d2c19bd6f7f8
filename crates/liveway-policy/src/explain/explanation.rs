//! The answer of `explain`, and its two printed forms.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use serde_json::{Value as Json, json};

use crate::draw::Step;
use crate::refusal::Refusal;

/// A chance from here up is a certainty. The chances of all branches may not add up to exactly 1.
const CERTAIN: f64 = 0.999_999;

/// All that a gateway might do with a request, over every outcome of its random draws.
#[derive(Debug, Default)]
pub struct Explanation {
    /// The service that the gateway calls.
    pub cluster: Option<String>,
    /// The user's hash after the modulo.
    pub slot: Option<u32>,
    /// The codes of the units that may be chosen.
    pub units: BTreeSet<String>,
    /// The codes of the cells that may be chosen.
    pub cells: BTreeSet<String>,
    /// Each lane that the request may be tagged with, and its chance.
    pub lanes: Vec<(String, f64)>,
    /// The addresses of the instances that may be picked.
    pub instances: BTreeSet<String>,
    /// Each refusal that some draw ends in, and its chance.
    pub refusals: Vec<(Refusal, f64)>,
    /// Whether some draw ends at an instance or at another gateway.
    pub served: bool,
    /// Why each step went as it did.
    pub steps: Vec<(Step, String)>,
    /// The effective service policy: each setting, its value and the level that it came from.
    pub settings: Vec<(String, Json, Arc<str>)>,
}

impl Explanation {
    /// Records the lane and the outcome of one combination of draws.
    pub(super) fn add_branch(&mut self, lane: String, outcome: Result<(), Refusal>, chance: f64) {
        add_chance(&mut self.lanes, lane, chance);
        match outcome {
            Ok(()) => self.served = true,
            Err(refusal) => add_chance(&mut self.refusals, refusal, chance),
        }
    }

    /// One line of `explain --batch`. What does not apply is null.
    pub fn summary(&self) -> Json {
        let only_unit = if self.units.len() == 1 { self.units.first() } else { None };
        let lane = likeliest(&self.lanes).filter(|lane| !lane.is_empty());
        let refusal = if self.served { None } else { likeliest(&self.refusals) };

        json!({
            "cluster": self.cluster,
            "slot": self.slot,
            "unit": only_unit,
            "cells": list_or_null(&self.cells),
            "lane": lane,
            "instances": list_or_null(&self.instances),
            "refusal": refusal.map(|refusal| refusal.reason().as_str()),
        })
    }
}

fn add_chance<T: PartialEq>(chances: &mut Vec<(T, f64)>, outcome: T, chance: f64) {
    match chances.iter_mut().find(|(present, _)| *present == outcome) {
        Some((_, total)) => *total += chance,
        None => chances.push((outcome, chance)),
    }
}

/// The outcome with the highest chance. Of equal ones, the first wins.
fn likeliest<T>(chances: &[(T, f64)]) -> Option<&T> {
    // `max_by` keeps the last of equal items, so the list is reversed.
    let (outcome, _) = chances.iter().rev().max_by(|(_, left), (_, right)| left.total_cmp(right))?;
    Some(outcome)
}

fn list_or_null(names: &BTreeSet<String>) -> Json {
    if names.is_empty() { Json::Null } else { json!(names) }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (step, why) in &self.steps {
            write_row(f, heading(*step), why)?;
        }

        if !self.instances.is_empty() {
            let addresses: Vec<_> = self.instances.iter().map(String::as_str).collect();
            write_row(f, "instances", addresses.join(", "))?;
        }

        for (refusal, chance) in &self.refusals {
            let reason = refusal.reason();
            let status = reason.http_status().as_u16();
            let share = if *chance < CERTAIN {
                format!(" ({:.4}% of such requests)", chance * 100.0)
            } else {
                String::new()
            };
            write_row(f, "refused", format_args!("{status} {reason}{share}: {refusal}"))?;
        }

        if !self.settings.is_empty() {
            writeln!(f, "\neffective service policy")?;
        }
        for (name, value, level) in &self.settings {
            writeln!(f, "  {name} = {value}  (from {level})")?;
        }
        Ok(())
    }
}

fn write_row(f: &mut fmt::Formatter<'_>, heading: &str, text: impl fmt::Display) -> fmt::Result {
    writeln!(f, "{heading:<10} {text}")
}

fn heading(step: Step) -> &'static str {
    match step {
        Step::Authentication => "auth",
        Step::Cluster => "cluster",
        Step::User => "user",
        Step::Lane => "lane",
        Step::Service => "service",
        Step::Unit => "unit",
        Step::Route => "route",
        Step::Cell => "cell",
        Step::Priority => "priority",
    }
}
