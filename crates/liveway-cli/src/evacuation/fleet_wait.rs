//! Deciding from their records whether the processes of a unit have stopped writing. Nothing here does I/O.

use std::fmt;
use std::time::Duration;

use liveway::Error;
use liveway::internal::Member;

/// How long a process is given to hear of the stop that drains.
const DRAIN_NOTICE_TIME: Duration = Duration::from_secs(2);
/// How long `--force` waits for writes that are known to run, however short the wait for an answer is.
const FORCED_WRITE_LIMIT: Duration = Duration::from_secs(60);
/// A fence is waited for this fraction longer, a fiftieth, in case the process's clock is slow.
const CLOCK_DRIFT_DIVISOR: u32 = 50;
/// How many processes a line names.
const MAX_NAMED: usize = 8;

/// One wait for the processes of a unit.
pub struct FleetWait<'a> {
    /// The old unit.
    pub unit: &'a str,
    /// The version of the policy that stops the unit's writes.
    pub version: u64,
    /// Whether that stop only drains. The full stop follows, so no process that is slow to answer is waited for.
    pub is_draining: bool,
    /// How long to wait for the processes to answer.
    pub limit: Duration,
    /// Whether to go on, after `limit`, without those that have not.
    pub force: bool,
    /// How long a write may run in a process that cannot be asked.
    pub longest_write: Duration,
}

/// What one look at the fleet shows.
pub struct Progress {
    /// How many processes have stopped, and which have not.
    pub line: String,
    /// What follows from that.
    pub verdict: Verdict,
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
pub enum Verdict {
    /// No process writes any more.
    AllStopped,
    /// Look again.
    KeepWaiting,
    /// Go on without so many processes.
    ForcePast(usize),
    /// Give up.
    TimedOut(Error),
}

impl FleetWait<'_> {
    /// Judges the records of the whole fleet. Their reading began when `version` had been stored for `waited`.
    pub fn judge(&self, members: &[Member], waited: Duration) -> Progress {
        let in_unit: Vec<_> = members.iter().filter(|member| member.unit == self.unit).collect();
        let pending = self.pending(&in_unit, waited);
        Progress { line: self.line(in_unit.len(), &pending), verdict: self.verdict(&pending, waited) }
    }

    fn pending<'a>(&self, members: &[&'a Member], waited: Duration) -> Vec<Pending<'a>> {
        let as_pending = |member: &'a Member| {
            let reason = self.reason_to_wait(member, waited)?;
            Some(Pending { id: &member.id, reason })
        };
        members.iter().copied().filter_map(as_pending).collect()
    }

    /// Why this process may still write, or `None` if it has stopped.
    fn reason_to_wait(&self, member: &Member, waited: Duration) -> Option<Reason> {
        let fence_wait = self.fence_wait(member);
        let is_fenced = fence_wait.is_some();
        let has_applied = member.applied >= self.version;
        let has_drained = member.drained.max(member.stopped) >= self.version;
        // A restart without etcd would take writes under the old copy, unless a fence forbids it.
        let may_restart_writing = member.old_copy && !is_fenced;

        if has_drained && !may_restart_writing {
            None
        } else if member.alive && has_applied && !has_drained {
            Some(Reason::FinishingWrites)
        } else if self.is_draining {
            let may_yet_hear = member.alive && !has_applied && waited < DRAIN_NOTICE_TIME.min(self.limit);
            may_yet_hear.then_some(Reason::NotApplied)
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
            Verdict::TimedOut(self.timeout_error(pending.len()))
        } else if !any_is(Reason::FinishingWrites) {
            Verdict::ForcePast(pending.len())
        } else if waited < FORCED_WRITE_LIMIT {
            Verdict::KeepWaiting
        } else {
            Verdict::TimedOut(self.timeout_error(pending.len()))
        }
    }

    /// The line that says how many of `total` processes have stopped, and which have not.
    fn line(&self, total: usize, pending: &[Pending<'_>]) -> String {
        let unit = self.unit;
        let done = total - pending.len();
        let count = if self.is_draining {
            format!("letting the writes that are running in `{unit}` finish")
        } else {
            format!("{done} of {total} processes in `{unit}` have stopped writing")
        };
        if pending.is_empty() { count } else { format!("{count}; waiting for {}", name_some(pending)) }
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

/// The first few of a list that may be long, and how many more there are.
pub(super) fn name_some(all: &[impl fmt::Display]) -> String {
    let named: Vec<_> = all.iter().take(MAX_NAMED).map(ToString::to_string).collect();
    match all.len() - named.len() {
        0 => named.join(", "),
        more => format!("{} and {more} more", named.join(", ")),
    }
}
