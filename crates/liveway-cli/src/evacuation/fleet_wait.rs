//! Waiting until the processes of a unit have stopped writing, by what each reports in etcd.

use std::fmt;
use std::time::Duration;

use liveway::Error;
use liveway::internal::{Member, Registry};
use tokio::time::{Instant, sleep};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long `--force` waits for writes that are known to run, however short the wait for an answer is.
const FORCED_WRITE_LIMIT: Duration = Duration::from_secs(60);
/// A fence is waited for this fraction longer, a fiftieth, in case the process's clock is slow.
const CLOCK_DRIFT_DIVISOR: u32 = 50;
/// How many of the processes that are waited for a line of progress names.
const MAX_NAMED: usize = 8;

/// One wait for the processes of a unit.
pub(super) struct FleetWait<'a> {
    pub(super) unit: &'a str,
    /// The version of the policy that stops the unit's writes.
    pub(super) version: u64,
    /// How long to wait for the processes to answer.
    pub(super) limit: Duration,
    /// Whether to go on, after `limit`, without those that have not.
    pub(super) force: bool,
    /// How long a write may run in a process that cannot be asked.
    pub(super) longest_write: Duration,
}

/// A process that may still write.
struct Pending<'a> {
    id: &'a str,
    reason: Reason,
}

/// Why a process is waited for. `--force` goes past all but the first two.
#[derive(Clone, Copy, PartialEq)]
enum Reason {
    /// The process takes no new write, and earlier ones are still running.
    FinishingWrites,
    /// The process has not answered, and will have stopped by itself at a known time.
    FenceNotUp,
    /// The process cannot load the policy, or cannot write it to its copy on disk.
    HasError,
    /// The process is alive, and does not have the policy in force and in its copy yet.
    NotApplied,
    /// The process's lease has run out. It may be dead, or only cut off from etcd.
    Silent,
}

/// What follows from one look at the fleet.
enum Verdict {
    AllStopped,
    KeepWaiting,
    ForcePast,
    TimedOut,
}

impl FleetWait<'_> {
    /// Polls the fleet until the shift may go on, and says what it waits for whenever that changes.
    pub(super) async fn run(
        &self,
        registry: &Registry,
        say: &mut (dyn FnMut(&str) + Send),
    ) -> Result<(), Error> {
        let started = Instant::now();
        let mut last_progress = String::new();
        loop {
            let mut members = registry.members().await?;
            let waited = started.elapsed();
            members.retain(|member| member.unit == self.unit);
            let pending = self.pending(&members, waited);

            let progress = self.progress(members.len(), &pending);
            if progress != last_progress {
                say(&progress);
                last_progress = progress;
            }

            match self.verdict(&pending, waited) {
                Verdict::AllStopped => return Ok(()),
                Verdict::KeepWaiting => sleep(POLL_INTERVAL).await,
                Verdict::ForcePast => {
                    say(&format!("going on without {} of them, as --force is given", pending.len()));
                    return Ok(());
                }
                Verdict::TimedOut => return Err(self.timeout_error(pending.len())),
            }
        }
    }

    fn pending<'a>(&self, members: &'a [Member], waited: Duration) -> Vec<Pending<'a>> {
        let as_pending = |member: &'a Member| {
            let reason = self.reason_to_wait(member, waited)?;
            Some(Pending { id: &member.id, reason })
        };
        members.iter().filter_map(as_pending).collect()
    }

    /// Why this process may still write, or `None` if it has stopped.
    fn reason_to_wait(&self, member: &Member, waited: Duration) -> Option<Reason> {
        let fence_wait = self.fence_wait(member);
        let is_fenced = fence_wait.is_some();
        let has_applied = member.applied >= self.version;
        let has_drained = member.drained >= self.version;
        // A restart without etcd would take writes under the old copy, unless a fence forbids it.
        let may_restart_writing = member.old_copy && !is_fenced;

        if has_drained && !may_restart_writing {
            None
        } else if member.alive && has_applied && !has_drained {
            Some(Reason::FinishingWrites)
        } else if fence_wait.is_some_and(|fence_wait| waited < fence_wait) {
            Some(Reason::FenceNotUp)
        } else if member.alive && member.error.is_some() {
            Some(Reason::HasError)
        } else if member.alive {
            Some(Reason::NotApplied)
        } else if is_fenced {
            None
        } else {
            Some(Reason::Silent)
        }
    }

    /// How long it takes until a fenced process surely runs no write, though it never answers.
    ///
    /// A fenced process takes no write once its fence has run out. The fence's period began before
    /// `version` was published, and so before this wait did.
    fn fence_wait(&self, member: &Member) -> Option<Duration> {
        let fence = Duration::from_millis(member.fence_ms?);
        Some(fence + fence / CLOCK_DRIFT_DIVISOR + self.longest_write)
    }

    fn verdict(&self, pending: &[Pending<'_>], waited: Duration) -> Verdict {
        if pending.is_empty() {
            return Verdict::AllStopped;
        }

        let any_is = |reason| pending.iter().any(|process| process.reason == reason);
        if waited < self.limit || any_is(Reason::FenceNotUp) {
            Verdict::KeepWaiting
        } else if !self.force {
            Verdict::TimedOut
        } else if !any_is(Reason::FinishingWrites) {
            Verdict::ForcePast
        } else if waited < FORCED_WRITE_LIMIT {
            Verdict::KeepWaiting
        } else {
            Verdict::TimedOut
        }
    }

    /// The line that says how many of `total` processes have stopped, and which have not.
    fn progress(&self, total: usize, pending: &[Pending<'_>]) -> String {
        let stopped = total - pending.len();
        let mut line = format!("{stopped} of {total} processes in `{}` have stopped writing", self.unit);
        if !pending.is_empty() {
            let named: Vec<_> = pending.iter().take(MAX_NAMED).map(Pending::to_string).collect();
            line += &format!("; waiting for {}", named.join(", "));
        }
        line
    }

    fn timeout_error(&self, pending: usize) -> Error {
        Error::Setting(format!(
            "{pending} processes have not stopped, and new writes stay stopped: run this again to keep \
             waiting, add --force if they are surely dead, or run `liveway rollback --expect {}` to give up",
            self.version
        ))
    }
}

impl fmt::Display for Pending<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reason = match self.reason {
            Reason::FinishingWrites => "finishing writes",
            Reason::FenceNotUp => "no answer, until its fence is up",
            Reason::HasError => "has an error",
            Reason::NotApplied => "has not applied it",
            Reason::Silent => "silent",
        };
        write!(f, "{} ({reason})", self.id)
    }
}
