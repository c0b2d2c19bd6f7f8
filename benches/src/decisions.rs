//! One limiter decision, and one breaker decision.

use std::num::NonZeroU32;

use governor::{Quota, RateLimiter};
use recloser::Recloser;

use crate::measure::{compare, plain};
use crate::policy::{LIMITS, RESILIENCE, build, front, service};

/// Prints the table.
pub fn run() {
    let governance = build(front(&[
        &service("front", &[LIMITS]),
        &service("back", &[RESILIENCE]),
        &service("timed", &[&RESILIENCE.replace("count", "time")]),
    ]));
    let governor = RateLimiter::direct(Quota::per_second(NonZeroU32::new(1_000_000_000).unwrap()));
    let recloser = || {
        let recloser = Recloser::custom().closed_len(100).build();
        plain(move || recloser.call(|| Ok::<_, ()>(())).is_ok())
    };
    let breaker = |service| plain(liveway::probe::breaker(&governance, service).unwrap());
    let rows = [
        (
            "Limiter, against governor",
            plain(liveway::probe::limiter(&governance).unwrap()),
            plain(move || governor.check().is_ok()),
        ),
        ("Breaker over 100 calls, against recloser", breaker("back"), recloser()),
        ("Breaker over 100 seconds, against the same", breaker("timed"), recloser()),
    ];
    println!("| Decision | Threads | Liveway ns | Peer ns | Ratio |\n|---|---|---|---|---|");
    for ((name, ours, peer), threads) in rows.iter().flat_map(|row| [(row, 1), (row, 2)]) {
        let [ours, peer] = compare(threads, [ours, peer]);
        println!("| {name} | {threads} | {ours:.1} | {peer:.1} | {:.2} |", ours / peer);
    }
}
