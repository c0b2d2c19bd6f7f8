//! A simulated run of `liveway shift`. The real `Protocol` says what it does, and the real `FleetWait` how long.

use std::rc::Rc;
use std::time::Duration;

use liveway::internal::Journal;
use liveway_cli::evacuation::fleet_wait::{FleetWait, Verdict};
use liveway_cli::evacuation::protocol::{Action, Event, Protocol};

use super::Fixes;
use super::etcd::Etcd;
use super::policy::{RULE, Rules, UNITS, USERS, Version};
use super::process::LONGEST_WRITE;

/// The `--wait` of every run, in steps.
const WAIT: u64 = 300;

pub(super) struct ShiftRun {
    protocol: Protocol,
    action: Action,
    journal: Journal,
    last_read: Rc<Version>,
    stored_at: u64,
}

/// How a run stands after a step.
#[derive(PartialEq)]
pub(super) enum Standing {
    Running,
    Failed,
    Done,
}

impl ShiftRun {
    /// Resumes the shift that has not ended, or else begins any.
    pub(super) fn begin(etcd: &Etcd, random: &mut fastrand::Rng, fixes: Fixes) -> Self {
        let head = etcd.head.clone();
        let journal = head.journal.clone().unwrap_or_else(|| plan(head.rules, random));

        // Safety must not depend on the look at the fleet that chooses these, for a process may start after it.
        let journal = Journal { only_moving: random.bool(), draining: random.bool(), ..journal };
        let journal = journal.with_id(if fixes.tells_shifts_apart { random.u64(..) } else { 0 });
        let (protocol, action) = Protocol::begin(journal.clone());
        Self { protocol, action, journal, last_read: head, stored_at: 0 }
    }

    pub(super) fn step(&mut self, etcd: &mut Etcd, now: u64) -> Standing {
        let event = match self.action.clone() {
            Action::Stop(journal) => {
                let rules = Rules { read_only_unit: Some(unit(&journal.from)), ..self.last_read.rules };
                self.store(etcd, rules, Some(journal), now)
            }
            Action::AwaitProcesses { version, is_draining } => {
                match self.judge(etcd, version, is_draining, now) {
                    Verdict::AllStopped => Event::ProcessesStopped,
                    Verdict::KeepWaiting => return Standing::Running,
                    Verdict::ForcePast(_) | Verdict::TimedOut(_) => return Standing::Failed,
                }
            }
            Action::Confirm => Event::Confirmed,
            Action::Read => {
                self.last_read = etcd.head.clone();
                Event::Read { version: etcd.head.publication.version, journal: etcd.head.journal.clone() }
            }
            Action::Move => self.store(etcd, self.moved(), None, now),
            Action::Done => return Standing::Done,
        };

        let Ok(action) = self.protocol.advance(event) else { return Standing::Failed };
        self.action = action;
        Standing::Running
    }

    fn store(&mut self, etcd: &mut Etcd, rules: Rules, journal: Option<Journal>, now: u64) -> Event {
        self.stored_at = now;
        etcd.publish(&self.last_read, rules, journal, now).map_or(Event::Conflict, Event::Stored)
    }

    fn judge(&self, etcd: &Etcd, version: u64, is_draining: bool, now: u64) -> Verdict {
        let wait = FleetWait {
            unit: &self.journal.from,
            version,
            is_draining,
            limit: Duration::from_millis(WAIT),
            force: false,
            longest_write: Duration::from_millis(LONGEST_WRITE),
        };
        let members: Vec<_> = etcd.members.values().cloned().collect();
        wait.judge(&members, Duration::from_millis(now - self.stored_at)).verdict
    }

    fn moved(&self) -> Rules {
        let mut owners = self.last_read.rules.owners;
        for (slot, owner) in (0..).zip(&mut owners) {
            let is_chosen = self.journal.slots.as_ref().is_none_or(|slots| slots[RULE][0].contains(&slot));
            if is_chosen && *owner == unit(&self.journal.from) {
                *owner = unit(&self.journal.to);
            }
        }
        Rules { owners, read_only_unit: None }
    }
}

/// The journal of a shift of one user, or of all the users in that one's unit.
fn plan(rules: Rules, random: &mut fastrand::Rng) -> Journal {
    let user = random.usize(..USERS.len());
    let from = rules.owners[user];
    let slot = user as u32..user as u32 + 1;
    Journal {
        from: UNITS[from].to_owned(),
        to: UNITS[1 - from].to_owned(),
        reopen: vec!["shop".to_owned()],
        slots: random.bool().then(|| [(RULE.to_owned(), vec![slot])].into()),
        ..Journal::default()
    }
}

fn unit(code: &str) -> usize {
    UNITS.iter().position(|unit| *unit == code).unwrap()
}
