//! What a fleet asks of etcd: while it joins, while nothing changes, and during a shift.
//!
//! `fleet URL real|simulated COUNT LEASE_SECONDS` needs an empty etcd. Half of the processes are in the unit that is evacuated.

mod etcd_meter;
mod simulated;

use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt, stream};
use liveway::source::Etcd;
use liveway::{Document, Governance, Location};
use liveway_benches::policy::SPACE;
use liveway_cli::evacuation::{Evacuation, PolicyStore};
use liveway_policy::shift::Shift;
use tokio::time::sleep;
use tower::BoxError;

use self::etcd_meter::Meter;

/// How many processes start at the same time.
const STARTING_AT_ONCE: usize = 32;
const IDLE_TIME: Duration = Duration::from_secs(15);
/// Long enough for the processes to report the last change.
const SETTLING_TIME: Duration = Duration::from_secs(5);
const TIME_LIMIT: Duration = Duration::from_secs(600);

/// Where one process is.
struct Identity {
    service: String,
    address: String,
    unit: &'static str,
}

impl Identity {
    /// A hundred services share the processes. Nothing connects to the addresses.
    fn of(number: usize) -> Self {
        Self {
            service: format!("service-{}", number / 2 % 100),
            address: format!("127.1.{}.{}:9001", number / 256, number % 256),
            unit: ["east", "west"][number % 2],
        }
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [url, kind, count, lease] = &arguments[..] else {
        return Err("usage: fleet URL real|simulated COUNT LEASE_SECONDS".into());
    };
    let lease = Duration::from_secs(lease.parse()?);
    tokio::time::timeout(TIME_LIMIT, measure(url, kind, count.parse()?, lease)).await?
}

async fn measure(url: &str, kind: &str, count: usize, lease: Duration) -> Result<(), BoxError> {
    let registry = Etcd::new([url]).registry().await?;
    registry.publish(&registry.read().await?, &[Document::new("spaces.yaml", SPACE)], None).await?;
    println!("\n{count} {kind} processes, with a lease of {lease:?}");
    let mut meter = Meter::start(url).await?;

    let start = async |number| match kind {
        "real" => start_real(url, Identity::of(number), lease).await.map(Some),
        _ => simulated::start(url, Identity::of(number), lease).await.map(|()| None),
    };
    let starting = stream::iter(0..count).map(start).buffer_unordered(STARTING_AT_ONCE);
    let _running: Vec<_> = starting.try_collect().await?;
    sleep(SETTLING_TIME).await;
    meter.print_phase("joining").await?;

    sleep(IDLE_TIME).await;
    meter.print_phase("idle").await?;

    let stopped_for = shift(url).await?;
    sleep(SETTLING_TIME).await;
    meter.print_phase("a shift").await?;
    println!("writes were stopped for {stopped_for:.2?}");

    let began = Instant::now();
    let _newcomer = start_real(url, Identity::of(count), lease).await?;
    println!("a real process joins in {:.2?}", began.elapsed());

    let silent = registry.members().await?.iter().filter(|member| !member.alive).count();
    println!("{silent} have no lease, and {} exchanges of simulated ones failed", simulated::failures());
    Ok(())
}

async fn start_real(url: &str, identity: Identity, lease: Duration) -> Result<Governance, BoxError> {
    let builder = Governance::builder(&identity.service).location(Location::new().unit(identity.unit));
    Ok(builder.source(Etcd::new([url]).advertise(identity.address).lease(lease)).build().await?)
}

/// Evacuates east, and returns the time from the first stop of writes to the move.
async fn shift(url: &str) -> Result<Duration, BoxError> {
    let evacuation = Evacuation {
        shift: Shift { from: "east".into(), to: "west".into(), percent: 100.0 },
        dry_run: false,
        whole_unit: false,
        force: false,
        wait: Duration::from_secs(60),
        longest_write: Duration::from_secs(5),
    };
    let mut stopped_at = None;
    let mut note_stop = |line: &str| {
        if line.starts_with("stopping writes") {
            stopped_at = Some(Instant::now());
        }
    };
    evacuation.run(&mut PolicyStore::etcd(Etcd::new([url]).registry().await?), &mut note_stop).await?;
    Ok(stopped_at.ok_or("no write was stopped")?.elapsed())
}
