//! Polling the processes' records in etcd, before a shift and during it.

use std::time::Duration;

use liveway::Error;
use liveway::internal::{Published, Registry};
use tokio::time::{Instant, sleep};

use super::fleet_wait::{FleetWait, Verdict, name_some};
use super::plan::StopKind;
use super::preflight::{
    Expected, blocked_by, check_none_is_ahead, obstacles, process_of_first_release, services_missing_in,
};
use super::{Evacuation, Say};

/// The shortest pause between two listings. A pause also lasts as long as the listing before it, so that a large
/// fleet's records do not keep etcd busy.
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How long processes are given to answer a roll call. A change of etcd's leader fits into it.
const ROLL_CALL_TIME: Duration = Duration::from_secs(5);

/// Fails if something would block the shift. Otherwise it says which kind of stop the fleet allows.
pub(super) async fn inspect(
    evacuation: &Evacuation,
    registry: &Registry,
    published: &Published,
    say: &mut Say<'_>,
) -> Result<StopKind, Error> {
    published.check_is_newest()?;
    registry.check_has_space().await?;
    let unit = &evacuation.shift.from;
    // A shift that is resumed has stopped writes already, and giving up would not reopen them.
    let is_resumed = published.head.shift.is_some();
    let must_pass = !evacuation.force && !is_resumed;

    let mut expected = Expected { version: published.head.version, roll_call: 0 };
    if must_pass && !evacuation.dry_run {
        expected.roll_call = registry.call_roll(unit).await?;
    }

    let give_up_at = Instant::now() + ROLL_CALL_TIME;
    loop {
        let listed_at = Instant::now();
        let members = registry.members().await?;
        check_none_is_ahead(&members)?;

        let obstacles = obstacles(&members, unit, expected);
        if !must_pass || obstacles.is_empty() {
            if !obstacles.is_empty() {
                say(&format!("warning: the shift will wait for {}", name_some(&obstacles)));
            }
            let to = &evacuation.shift.to;
            let missing = services_missing_in(to, unit, &members);
            if !missing.is_empty() {
                say(&format!("warning: no process in `{to}` is registered for {}", name_some(&missing)));
            }
            return Ok(match process_of_first_release(&members) {
                Some(member) => StopKind::ForFirstRelease(member.id.clone()),
                None if evacuation.whole_unit => StopKind::WholeUnitAsAsked,
                None => StopKind::OnlyMoving,
            });
        }

        if listed_at >= give_up_at || !obstacles.iter().all(|obstacle| obstacle.may_pass()) {
            return Err(blocked_by(&obstacles));
        }
        sleep(POLL_INTERVAL.max(listed_at.elapsed())).await;
    }
}

/// Polls the fleet until the shift may go on, and says what it waits for whenever that changes.
pub(super) async fn wait(wait: &FleetWait<'_>, registry: &Registry, say: &mut Say<'_>) -> Result<(), Error> {
    let started = Instant::now();
    let mut last_line = String::new();
    loop {
        let listed_at = Instant::now();
        let progress = wait.judge(&registry.members().await?, listed_at - started);
        if progress.line != last_line {
            say(&progress.line);
            last_line = progress.line;
        }

        match progress.verdict {
            Verdict::AllStopped => return Ok(()),
            Verdict::KeepWaiting => sleep(POLL_INTERVAL.max(listed_at.elapsed())).await,
            Verdict::ForcePast(count) => {
                say(&format!("going on without {count} of them, as --force is given"));
                return Ok(());
            }
            Verdict::TimedOut(error) => return Err(error),
        }
    }
}
