//! Timing a piece of work.

use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use tokio::runtime::{Builder, Runtime};

const ROUNDS: usize = 9;
const ROUND: Duration = Duration::from_millis(100);

/// Does a piece of work so many times.
pub type Work = Box<dyn Fn(u32) -> BoxFuture<'static, ()>>;

/// A runtime with so many workers.
pub fn runtime(threads: usize) -> Runtime {
    Builder::new_multi_thread().worker_threads(threads).enable_all().build().unwrap()
}

/// The middle one.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The nanoseconds that each contender takes, as one of `threads` that all do it at once. They take
/// turns, so that a noisy moment hits them alike, and each figure is the median of its rounds.
pub fn compare<const N: usize>(threads: usize, contenders: [&Work; N]) -> [f64; N] {
    let runtime = runtime(threads);
    let time = |work: &Work, count: u32| {
        let started = Instant::now();
        let tasks: Vec<_> = (0..threads).map(|_| runtime.spawn(work(count))).collect();
        runtime.block_on(futures_util::future::try_join_all(tasks)).unwrap();
        started.elapsed().as_nanos() as f64 / f64::from(count)
    };
    let counts = contenders.map(|work| (ROUND.as_nanos() as f64 / time(work, 2_000)) as u32 + 1);
    let rounds: Vec<[f64; N]> =
        (0..ROUNDS).map(|_| std::array::from_fn(|index| time(contenders[index], counts[index]))).collect();
    std::array::from_fn(|index| median(rounds.iter().map(|round| round[index]).collect()))
}

/// Work that awaits nothing. It must succeed, so that no contender is timed on a refusal.
pub fn plain(work: impl Fn() -> bool + Send + Sync + 'static) -> Work {
    let work = std::sync::Arc::new(work);
    Box::new(move |count| {
        let work = work.clone();
        Box::pin(async move { (0..count).for_each(|_| assert!(std::hint::black_box(work()))) })
    })
}

/// A field of a process's `/proc/…/status`, in megabytes.
pub fn megabytes(process: &str, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1_024.0 / 1e6
}
