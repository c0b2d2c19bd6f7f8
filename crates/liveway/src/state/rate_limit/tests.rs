use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::clock::SECOND;

const MILLI: Nanos = SECOND / 1_000;
const BUCKET: Algorithm = Algorithm::TokenBucket { burst: Duration::from_secs(1) };

fn limit(algorithm: Algorithm, windows: &[(u32, u64)]) -> RateLimit {
    let windows = windows
        .iter()
        .map(|&(threshold, millis)| Window { threshold, length: Duration::from_millis(millis) })
        .collect();
    RateLimit {
        key: "limit".into(),
        algorithm,
        windows,
        max_wait: Duration::ZERO,
        at: Default::default(),
        when: Default::default(),
    }
}

fn limiter(algorithm: Algorithm, windows: &[(u32, u64)]) -> Arc<Limiter> {
    Limiter::succeeding(None, &limit(algorithm, windows), 0)
}

/// The times of all admissions when a request comes every `step` from `from` until `to`.
fn saturate(limiter: &Limiter, from: Nanos, to: Nanos, step: Nanos) -> Vec<Nanos> {
    (from..to).step_by(step as usize).filter_map(|now| limiter.reserve(now, 0).ok()).collect()
}

fn arrivals() -> impl Strategy<Value = Vec<Nanos>> {
    let gaps = prop::collection::vec(prop_oneof![3 => Just(0), 3 => 0..50u64, 1 => 0..3_000u64], 1..300);
    gaps.prop_map(|gaps| {
        gaps.iter().scan(0, |now, gap| Some(*now + gap * MILLI).inspect(|next| *now = *next)).collect()
    })
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_token_bucket_admits_what_a_counted_bucket_does(rate in prop::sample::select(&[1u64, 4, 10, 160][..]), times in arrivals()) {
        // The model counts billionths of a token.
        let (limiter, mut tokens, mut last) = (limiter(BUCKET, &[(rate as u32, 1_000)]), rate * SECOND, 0);
        for now in times {
            (tokens, last) = ((tokens + (now - last) * rate).min(rate * SECOND), now);
            let expected = if tokens >= SECOND { Ok(now) } else { Err(now + (SECOND - tokens) / rate) };
            prop_assert_eq!(limiter.reserve(now, 0), expected);
            tokens -= if expected.is_ok() { SECOND } else { 0 };
        }
    }

    #[test]
    fn fixed_windows_admit_all_or_nothing(windows in prop::collection::vec((1..6u32, 1..2_000u64), 1..4), times in arrivals()) {
        let (limiter, mut admitted) = (limiter(Algorithm::FixedWindow, &windows), Vec::<Nanos>::new());
        for now in times {
            let has_room = |&(threshold, millis): &(u32, u64)| admitted.iter().filter(|at| *at / (millis * MILLI) == now / (millis * MILLI)).count() < threshold as usize;
            let expected = windows.iter().all(has_room);
            prop_assert_eq!(limiter.reserve(now, 0).is_ok(), expected);
            admitted.extend(expected.then_some(now));
        }
    }

    #[test]
    fn waiting_requests_never_pass_burst_plus_rate(kind in 0..3usize, max_wait in 0..500u64, times in arrivals()) {
        let warmup = Algorithm::Warmup { period: Duration::from_secs(1), cold_factor: 3.0 };
        let (algorithm, burst) = [(BUCKET, 20), (Algorithm::LeakyBucket { waiters: None }, 1), (warmup, 1)][kind].clone();
        let limiter = limiter(algorithm, &[(20, 1_000), (50, 1_000)]);
        let turns: Vec<_> = times.iter().filter_map(|&now| limiter.reserve(now, max_wait * MILLI).ok().inspect(|at| assert!(at - now <= max_wait * MILLI))).collect();
        for (first, last) in (0..turns.len()).flat_map(|last| (0..last).map(move |first| (first, last))) {
            prop_assert!((last - first) as u64 <= burst - 1 + (turns[last] - turns[first]) * 20 / SECOND);
        }
    }
}

#[test]
fn slow_and_fast_rates_come_out_exactly() {
    for (threshold, millis, expected) in
        [(1, 5_000, 2), (5, 1_000, 54), (160, 1_000, 1_759), (5_000, 1_000, 54_999), (600, 60_000, 109)]
    {
        assert_eq!(
            saturate(&limiter(BUCKET, &[(threshold, millis)]), 0, 10 * SECOND, 50_000).len(),
            expected,
            "{threshold} in {millis} ms"
        );
    }
}

#[test]
fn a_warm_up_goes_from_the_cold_spacing_to_the_stable_one_and_cools_again() {
    let limiter =
        limiter(Algorithm::Warmup { period: Duration::from_secs(5), cold_factor: 3.0 }, &[(100, 1_000)]);
    for start in [0, 20 * SECOND] {
        let times = saturate(&limiter, start, start + 8 * SECOND, 10_000);
        let spacing_at = |time: Nanos| {
            times
                .windows(2)
                .find(|pair| pair[0] >= start + time)
                .map(|pair| (pair[1] - pair[0] + MILLI / 2) / MILLI)
        };
        assert_eq!([0, 3_125 * MILLI, 5_100 * MILLI].map(spacing_at), [Some(30), Some(20), Some(10)]);
    }
}

#[test]
fn an_edited_limit_keeps_the_share_that_is_spent() {
    for algorithm in [BUCKET, Algorithm::FixedWindow] {
        let before = limiter(algorithm.clone(), &[(10, 1_000)]);
        assert_eq!((0..6).filter(|_| before.reserve(0, 0).is_ok()).count(), 6);
        let after = Limiter::succeeding(Some(&before), &limit(algorithm, &[(100, 1_000)]), 0);
        assert_eq!((0..100).filter(|_| after.reserve(0, 0).is_ok()).count(), 40);
    }
}

#[test]
fn racing_threads_get_exactly_the_tightest_limit_and_spend_no_more_of_the_other() {
    for algorithm in [BUCKET, Algorithm::FixedWindow] {
        let (loose, tight, admitted) = (
            limiter(algorithm.clone(), &[(10_000, 1_000)]),
            limiter(algorithm, &[(8_000, 1_000), (5_000, 1_000)]),
            AtomicU64::new(0),
        );
        let race = || {
            (0..5_000)
                .filter(|_| reserve_all(&[(&loose, 0), (&tight, 0)], 0).is_ok())
                .for_each(|_| _ = admitted.fetch_add(1, Ordering::Relaxed))
        };
        std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(race))));
        assert_eq!((admitted.into_inner(), loose.spent(0)), (5_000, 0.5));
    }
}
