//! Waiting until the processes of a unit have stopped writing.

use std::time::Duration;

use super::{Evacuation, Member, Registry};
use crate::error::Error;

/// How long writes that are known to run are waited for, however short the wait for an answer is.
const FORCED_WRITES: Duration = Duration::from_secs(60);

/// Why a process is waited for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Hold {
    Writing,
    /// It has not answered, and will have stopped by itself in a known time.
    Fence,
    /// Only these are passed by force.
    Unanswered(&'static str),
}

impl Hold {
    fn text(self) -> &'static str {
        match self {
            Self::Writing => "finishing writes",
            Self::Fence => "no answer, until its fence is up",
            Self::Unanswered(why) => why,
        }
    }
}

impl Evacuation {
    /// A fenced process has taken no write since its fence ran out, and that began before `version`
    /// was published.
    fn hold(&self, member: &Member, version: u64, waited: Duration) -> Option<Hold> {
        let fence =
            member.fence_ms.map(Duration::from_millis).map(|fence| fence + fence / 50 + self.longest_write);
        Some(match fence {
            _ if member.drained >= version && (!member.old_copy || fence.is_some()) => return None,
            _ if member.alive && member.applied >= version && member.drained < version => Hold::Writing,
            Some(fence) if waited < fence => Hold::Fence,
            _ if member.alive && member.error.is_some() => Hold::Unanswered("has an error"),
            _ if member.alive => Hold::Unanswered("has not applied it"),
            Some(_) => return None,
            None => Hold::Unanswered("silent"),
        })
    }

    pub(super) async fn wait_for_fleet(
        &self,
        registry: &mut Registry,
        version: u64,
        say: &mut (dyn FnMut(&str) + Send),
    ) -> Result<(), Error> {
        let (started, mut said, from) = (tokio::time::Instant::now(), String::new(), &self.shift.from);
        loop {
            let (mut members, waited) = (registry.members().await?, started.elapsed());
            members.retain(|member| member.unit == *from);
            let pending = Vec::from_iter(
                members.iter().filter_map(|member| Some((&member.id, self.hold(member, version, waited)?))),
            );
            let mut progress = format!(
                "{} of {} processes in `{from}` have stopped writing",
                members.len() - pending.len(),
                members.len()
            );
            if !pending.is_empty() {
                let first = Vec::from_iter(
                    pending.iter().take(8).map(|(id, hold)| format!("{id} ({})", hold.text())),
                );
                progress += &format!("; waiting for {}", first.join(", "));
            }
            if progress != said {
                say(&progress);
                said = progress;
            }
            let any = |wanted| pending.iter().any(|(_, hold)| *hold == wanted);
            if pending.is_empty() {
                return Ok(());
            } else if waited < self.patience
                || any(Hold::Fence)
                || self.force && any(Hold::Writing) && waited < FORCED_WRITES
            {
                tokio::time::sleep(Duration::from_millis(100)).await;
            } else if self.force && !any(Hold::Writing) {
                say(&format!("going on without {} of them, as --force is given", pending.len()));
                return Ok(());
            } else {
                return Err(Error::Setting(format!(
                    "{} processes have not stopped, and new writes stay stopped: run this again to keep waiting, add --force if \
                     they are surely dead, or run `liveway rollback --expect {version}` to give up",
                    pending.len()
                )));
            }
        }
    }
}
