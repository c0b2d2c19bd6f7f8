//! A seeded simulation of shifts on bad days. The invariant is that no two units may write for one user at once.
//!
//! The decisions are made by the product's own code: `Protocol` orders a shift's steps, `FleetWait` judges the
//! processes' records, `Choice` picks a process's policy, and the unit guard admits writes. Simulated are etcd, the
//! clock, and the order in which a process registers, reads and reports.

mod etcd;
mod operator;
mod policy;
mod process;
mod world;

use std::collections::BTreeMap;

use self::world::World;

const STEPS: u32 = 5_000;

/// What can be taken out, to show that the simulation finds the fault.
#[derive(Clone, Copy)]
struct Fixes {
    /// Whether a process keeps a policy that is newer than etcd's.
    keeps_newer_policy: bool,
    /// Whether each run of a shift has an id of its own.
    tells_shifts_apart: bool,
}

const ALL_FIXES: Fixes = Fixes { keeps_newer_policy: true, tells_shifts_apart: true };

/// `LIVEWAY_SIMULATIONS` asks for a longer search.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("LIVEWAY_SIMULATIONS").map_or(1_000, |count| count.parse().unwrap())
}

/// What has happened in all runs together, or the first breach of the invariant.
fn simulate(fixes: Fixes) -> Result<BTreeMap<&'static str, u32>, String> {
    let mut tally = BTreeMap::new();
    for seed in seeds() {
        let mut world = World::new(seed, fixes);
        for step in 0..STEPS {
            world.step();
            if let Some(user) = world.user_with_two_units() {
                return Err(format!(
                    "two units may write for `{user}` at step {step} of seed {seed}:\n{}",
                    world.describe()
                ));
            }
        }
        for (what, count) in world.tally {
            *tally.entry(what).or_default() += count;
        }
    }
    Ok(tally)
}

#[test]
fn no_two_units_ever_write_for_one_user() {
    let tally = simulate(ALL_FIXES).unwrap_or_else(|breach| panic!("{breach}"));
    println!("{tally:#?}");
    assert!(
        tally.len() == 9 && tally.values().all(|&count| count >= 100),
        "too little has happened: {tally:#?}"
    );
}

#[test]
fn a_process_that_follows_a_restored_etcd_is_found_out() {
    println!("{}", simulate(Fixes { keeps_newer_policy: false, ..ALL_FIXES }).unwrap_err());
}

#[test]
fn a_shift_that_takes_another_for_its_own_is_found_out() {
    println!("{}", simulate(Fixes { tells_shifts_apart: false, ..ALL_FIXES }).unwrap_err());
}
