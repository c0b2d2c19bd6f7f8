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

/// Each test holds this, because the allocator counts for all threads together.
#[cfg(test)]
static COUNTING: parking_lot::Mutex<()> = parking_lot::Mutex::new(());

#[test]
fn a_change_among_ten_thousand_instances_allocates_little_more_than_among_a_hundred() {
    let _counting = COUNTING.lock();
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let [small, large] = [100, 10_000].map(|count| {
        let work = liveway_benches::growth::single_changes(count);
        let region = Region::new(ALLOCATOR);
        runtime.block_on(work(300));
        region.change().bytes_allocated / 300
    });
    assert!(large < 3 * small, "{small} and {large} bytes");
}

#[test]
fn a_hop_allocates_fourteen_times() {
    let _counting = COUNTING.lock();
    let [ours, _] = count(rows().iter().find(|row| row.name == "A whole hop").unwrap());
    assert!((ours - 14.0).abs() < 0.05, "{ours}");
}
