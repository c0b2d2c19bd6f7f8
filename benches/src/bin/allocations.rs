//! Counts allocations. It is a program of its own, since counting would slow the timings down.

use std::alloc::System;

use liveway_benches::stacks::{Row, rows};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// The mean allocations and reallocations of us and of the peer, above the bare work's.
fn count(row: &Row) -> [f64; 2] {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let [bare, ours, peer] = [&row.bare, &row.ours, &row.peer].map(|work| {
        runtime.block_on(work(1_000));
        let region = Region::new(ALLOCATOR);
        runtime.block_on(work(10_000));
        (region.change().allocations + region.change().reallocations) as f64 / 10_000.0
    });
    [ours - bare, peer - bare]
}

fn main() {
    println!("\n## allocations\n\n| Work | Liveway | Peer |\n|---|---|---|");
    for row in rows() {
        let [ours, peer] = count(&row);
        println!("| {} | {ours:.1} | {peer:.1} |", row.name);
    }
}

#[test]
fn a_hop_allocates_fourteen_times() {
    let [ours, _] = count(rows().iter().find(|row| row.name == "A whole hop").unwrap());
    assert!((ours - 14.0).abs() < 0.05, "{ours}");
}
