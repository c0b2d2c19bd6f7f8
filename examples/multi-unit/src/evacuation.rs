//! The story's last step: east is evacuated while its users go on writing.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use http::Method;
use liveway_cli::evacuation::Evacuation;
use liveway_policy::shift::Shift;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::client::Customer;
use crate::error::{Result, ensure};
use crate::fleet::Fleet;

/// The whole fleet runs on this machine, and without optimizations a slow one cannot carry many.
pub(crate) const USERS: u32 = if cfg!(debug_assertions) { 50 } else { 200 };
/// Each user writes from two devices, so much apart that one write is running when the other begins.
const SECOND_DEVICE_DELAY: Duration = Duration::from_millis(10);
/// How long a user waits between two pairs of writes. A build without optimizations carries less.
const THINKING_TIME: Duration = Duration::from_millis(if cfg!(debug_assertions) { 800 } else { 200 });
/// Long enough for every user to write, and for every process to hear of a change.
const SETTLING_TIME: Duration = Duration::from_millis(1_500);

/// One write, as its user saw it.
struct Sent {
    user: String,
    took: Duration,
    /// The answer, unless the write succeeded.
    failure: Option<String>,
}

/// Moves a tenth of east's users and then the rest, and checks every write that was made meanwhile.
pub(crate) async fn evacuate(fleet: &Fleet) -> Result {
    let mut sent = 0;
    for percent in [10.0, 100.0] {
        println!("   liveway shift --from east --to west --percent {percent}");
        sent += shift_under_load(fleet, percent).await?;
    }

    let repeats = fleet.ledger.repeats();
    let overlaps = fleet.ledger.overlaps("east");
    println!(
        "   of {sent} writes, {repeats} ran twice, and {overlaps} ran in east once their user wrote in west"
    );
    ensure(fleet.ledger.count() == 2 * sent, "a write did not run once in each of the two services")?;
    ensure(repeats == 0 && overlaps == 0, "a write ran twice, or in two units at once")
}

/// Makes one shift while all users write, and returns how many writes they have made.
async fn shift_under_load(fleet: &Fleet, percent: f64) -> Result<usize> {
    let began = Instant::now();
    let (stop, is_stopped) = watch::channel(false);
    let users =
        (0..USERS).map(|number| tokio::spawn(keep_writing(fleet.gateway, number, is_stopped.clone())));
    let users: Vec<_> = users.collect();

    sleep(SETTLING_TIME).await;
    shift(fleet, percent).await?;
    sleep(SETTLING_TIME).await;
    stop.send_replace(true);

    let mut writes = Vec::new();
    for of_user in try_join_all(users).await? {
        writes.extend(of_user?);
    }
    let moved = &fleet.ledger.users_in("east", began) & &fleet.ledger.users_in("west", began);
    report(&writes, &moved)?;
    Ok(writes.len())
}

async fn shift(fleet: &Fleet, percent: f64) -> Result {
    let evacuation = Evacuation {
        shift: Shift { from: "east".into(), to: "west".into(), percent },
        dry_run: false,
        whole_unit: false,
        force: false,
        wait: Duration::from_secs(10),
        longest_write: Duration::ZERO,
    };
    // Whom the shift is waiting for changes too quickly to read.
    let mut say = |line: &str| {
        if !line.contains("waiting for") {
            println!("     {line}");
        }
    };
    Ok(evacuation.run(&mut fleet.policy.store().await?, &mut say).await?)
}

fn report(writes: &[Sent], moved: &HashSet<String>) -> Result {
    let longest = |has_moved: bool| {
        let of_group = writes.iter().filter(|write| moved.contains(&write.user) == has_moved);
        of_group.map(|write| write.took).max().unwrap_or_default().as_millis()
    };
    let failures: Vec<_> = writes.iter().filter_map(|write| write.failure.as_deref()).collect();

    println!(
        "   {} of {USERS} users moved, and {} of {} writes failed",
        moved.len(),
        failures.len(),
        writes.len()
    );
    println!(
        "   the longest write took {} ms for a user who moved, and {} ms for the others",
        longest(true),
        longest(false)
    );
    ensure(!moved.is_empty(), "nobody moved")?;
    failures.first().map_or(Ok(()), |failure| Err(format!("a write failed: {failure}").into()))
}

/// One user's writes, until `is_stopped`.
async fn keep_writing(
    gateway: SocketAddr,
    number: u32,
    is_stopped: watch::Receiver<bool>,
) -> Result<Vec<Sent>> {
    let customer = Customer::new();
    // Names that count up would have neighbouring slots.
    let user = format!("user-{:08x}", fastrand::Rng::with_seed(number.into()).u32(..));
    let mut sent = Vec::new();

    sleep(THINKING_TIME * number / USERS).await;
    while !*is_stopped.borrow() {
        let from_second_device = async {
            sleep(SECOND_DEVICE_DELAY).await;
            write(&customer, gateway, &user).await
        };
        let (first, second) = tokio::try_join!(write(&customer, gateway, &user), from_second_device)?;
        sent.extend([first, second]);
        sleep(THINKING_TIME).await;
    }
    Ok(sent)
}

async fn write(customer: &Customer, gateway: SocketAddr, user: &str) -> Result<Sent> {
    static NEXT_ID: AtomicU64 = AtomicU64::new(0);
    let id = NEXT_ID.fetch_add(1, Relaxed).to_string();

    let began = Instant::now();
    let answer = customer.send(gateway, Method::POST, &format!("/cart?user={user}"), &[], id).await?;
    let failure = (!answer.is_ok()).then(|| answer.to_string());
    Ok(Sent { user: user.to_owned(), took: began.elapsed(), failure })
}
