//! The gateway under mixed traffic while its instances restart and its policy changes. `scripts/soak` runs it.

mod fleet;
mod instance;
mod traffic;

use std::time::Duration;

use futures_util::future::try_join_all;
use liveway_benches::measure::median;
use tokio::time::{Instant, sleep, timeout};
use tower::BoxError;

use self::fleet::Fleet;
use self::traffic::{Clients, Work};

const CLIENTS_FOR_EACH_WORK: usize = 8;
const PAUSE_BETWEEN_CALLS: Duration = Duration::from_millis(4);
/// A call that takes longer has failed.
const PATIENCE: Duration = Duration::from_secs(10);
const RELOAD_INTERVAL: Duration = Duration::from_secs(2);
const RELOADS_FOR_EACH_RESTART: usize = 2;
/// The gateway keeps an idle connection for up to a minute.
const SETTLE_TIME: Duration = Duration::from_secs(75);
/// Memory is flat if the last fifth of the run has at most this many times that of the second fifth.
const MAX_GROWTH: f64 = 1.1;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["instance", address] => instance::serve(address).await,
        [seconds] if let Ok(seconds @ 30..) = seconds.parse() => soak(Duration::from_secs(seconds)).await,
        _ => Err("usage: soak SECONDS, at least 30".into()),
    }
}

#[derive(Default)]
struct Tally {
    done: u64,
    failed: u64,
}

async fn soak(length: Duration) -> Result<(), BoxError> {
    let mut fleet = Fleet::start().await?;
    sleep(Duration::from_secs(1)).await;
    let files_before = fleet.open_files()?;

    let end = Instant::now() + length;
    let clients = Clients::of(fleet.address())?;
    let start_client = |work| tokio::spawn(repeat_until(end, clients.clone(), work));
    let running =
        Work::ALL.map(|work| Vec::from_iter((0..CLIENTS_FOR_EACH_WORK).map(|_| start_client(work))));
    drop(clients);
    let memory = disturb_until(end, &mut fleet).await?;

    let mut faults = Vec::new();
    println!("| Work | Done | Failed |\n|---|---|---|");
    for (work, clients) in Work::ALL.into_iter().zip(running) {
        let tallies = try_join_all(clients).await?;
        let done: u64 = tallies.iter().map(|tally| tally.done).sum();
        let failed: u64 = tallies.iter().map(|tally| tally.failed).sum();
        println!("| {} | {done} | {failed} |", work.name());
        if done == 0 || (work.is_idempotent() && failed > 0) {
            faults.push(format!("{} has failed", work.name()));
        }
    }
    println!("\n{} restarts and {} reloads", fleet.restarts, fleet.reloads);

    faults.extend(check_memory(&memory));
    faults.extend(check_leaks(&fleet, files_before).await?);
    if faults.is_empty() { Ok(()) } else { Err(faults.join("; ").into()) }
}

async fn repeat_until(end: Instant, clients: Clients, work: Work) -> Tally {
    let mut tally = Tally::default();
    while Instant::now() < end {
        match timeout(PATIENCE, clients.perform(work)).await.unwrap_or_else(|late| Err(late.into())) {
            Ok(()) => tally.done += 1,
            Err(error) => {
                tally.failed += 1;
                if work.is_idempotent() {
                    eprintln!("{}: {error:?}", work.name());
                }
            }
        }
        sleep(PAUSE_BETWEEN_CALLS).await;
    }
    tally
}

/// Reloads and restarts. Returns the gateway's resident megabytes at each reload.
async fn disturb_until(end: Instant, fleet: &mut Fleet) -> Result<Vec<f64>, BoxError> {
    let mut memory = Vec::new();
    while Instant::now() + RELOAD_INTERVAL < end {
        sleep(RELOAD_INTERVAL).await;
        memory.push(fleet.resident_megabytes()?);
        fleet.reload()?;
        if fleet.reloads.is_multiple_of(RELOADS_FOR_EACH_RESTART) {
            fleet.restart_an_instance().await?;
        }
    }
    Ok(memory)
}

fn check_memory(memory: &[f64]) -> Option<String> {
    let fifth =
        |number: usize| median(memory[number * memory.len() / 5..(number + 1) * memory.len() / 5].to_vec());
    let fifths = [0, 1, 2, 3, 4].map(fifth);
    println!("resident MB, the median of each fifth of the run: {fifths:.1?}");
    (fifths[4] > MAX_GROWTH * fifths[1]).then(|| "the memory has grown".to_owned())
}

async fn check_leaks(fleet: &Fleet, files_before: usize) -> Result<Vec<String>, BoxError> {
    let give_up_at = Instant::now() + SETTLE_TIME;
    while fleet.open_files()? > files_before && Instant::now() < give_up_at {
        sleep(Duration::from_secs(1)).await;
    }

    let mut faults = Vec::new();
    let files_after = fleet.open_files()?;
    println!("open files: {files_before} before, {files_after} after");
    if files_after > files_before {
        faults.push("sockets have leaked".to_owned());
    }
    for name in ["liveway_permits_in_use", "liveway_attempts_in_flight", "liveway_failed_reloads_total"] {
        let value = fleet.metric(name).await?;
        println!("{name}: {value}");
        if value != 0.0 {
            faults.push(format!("{name} is {value}"));
        }
    }
    Ok(faults)
}
