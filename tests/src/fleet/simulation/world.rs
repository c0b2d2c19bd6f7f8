//! A fleet, its etcd and two operators, to which one random thing happens at each step.
//!
//! The conditions on restores here are the assumptions that `docs/runbook.md` states.

use std::collections::BTreeMap;
use std::rc::Rc;

use liveway::internal::Journal;

use super::Fixes;
use super::etcd::Etcd;
use super::operator::{ShiftRun, Standing};
use super::policy::{Rules, UNITS, USERS, Version};
use super::process::Process;

const PROCESSES: usize = 4;

pub(super) struct World {
    random: fastrand::Rng,
    fixes: Fixes,
    now: u64,
    etcd: Etcd,
    snapshots: Vec<Etcd>,
    processes: Vec<Process>,
    operators: [Option<ShiftRun>; 2],
    /// From a restore until every process is current again. No shift, rollback or push is made meanwhile.
    is_recovering: bool,
    /// How often each of the things that matter has happened.
    pub(super) tally: BTreeMap<&'static str, u32>,
}

impl World {
    pub(super) fn new(seed: u64, fixes: Fixes) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let is_upgrading = random.u8(..3) == 0;
        let mut etcd = Etcd::new(Rules::default(), 1);

        let mut processes = Vec::new();
        for index in 0..PROCESSES {
            let mut process = Process {
                id: index.to_string(),
                unit: index % UNITS.len(),
                is_released: is_upgrading && random.bool(),
                is_fenced: random.u8(..4) == 0,
                keeps_copy: random.u8(..4) > 0,
                copy: None,
                is_cut_off: false,
                run: None,
            };
            // The others join later.
            if random.u8(..4) > 0 {
                process.start(&mut etcd, 1, fixes);
            }
            processes.push(process);
        }

        let snapshots = vec![etcd.clone()];
        let tally = BTreeMap::new();
        Self {
            random,
            fixes,
            now: 1,
            etcd,
            snapshots,
            processes,
            operators: [None, None],
            is_recovering: false,
            tally,
        }
    }

    /// The invariant: a user for whom two units may write, if there is one.
    pub(super) fn user_with_two_units(&self) -> Option<&'static str> {
        let may_write = |user, unit| {
            self.processes.iter().any(|process| process.unit == unit && process.may_write(user, self.now))
        };
        let user = (0..USERS.len()).find(|&user| (0..UNITS.len()).all(|unit| may_write(user, unit)))?;
        Some(USERS[user])
    }

    /// Who has which policy, for the report of a breach.
    pub(super) fn describe(&self) -> String {
        let mut text = format!("etcd: {:?}\n", self.etcd.head);
        for process in &self.processes {
            let Process { id, unit, is_released, is_fenced, .. } = process;
            text += &format!("{id} in {}, released {is_released}, fenced {is_fenced}\n", UNITS[*unit]);
            text += &format!("  {:?}\n  {:?}\n", process.in_force(), self.etcd.members.get(id));
        }
        text
    }

    pub(super) fn step(&mut self) {
        self.now += 1;
        match self.random.u32(..1_000) {
            0..740 => self.step_process(),
            740..790 => self.disturb_process(),
            790..994 if self.is_recovering => self.step_recovery(),
            790..994 => self.step_operator(),
            994..999 if !self.is_recovering => self.interfere(),
            994..999 => {}
            _ => self.lose_etcd(),
        }
    }

    fn count(&mut self, what: &'static str) {
        *self.tally.entry(what).or_default() += 1;
    }

    fn step_process(&mut self) {
        let index = self.random.usize(..PROCESSES);
        let may_start = self.may_start(&self.processes[index]);
        let process = &mut self.processes[index];
        match self.random.u8(..14) {
            0..3 => process.ask(&mut self.etcd, self.now),
            3..6 => process.hear(self.fixes),
            6..9 => process.report(&mut self.etcd, self.now),
            9 => process.begin_write(self.random.usize(..USERS.len()), self.now),
            10..12 => process.end_oldest_write(),
            12 => process.save_copy(),
            _ if may_start => process.start(&mut self.etcd, self.now, self.fixes),
            _ => {}
        }
    }

    fn disturb_process(&mut self) {
        let process = &mut self.processes[self.random.usize(..PROCESSES)];
        match self.random.u8(..20) {
            0 => {
                process.run = None;
                self.count("crashes");
            }
            1 => {
                process.is_cut_off = true;
                self.count("partitions");
            }
            2 => {
                self.etcd.end_lease(&process.id);
                process.lose_session();
                self.count("lost leases");
            }
            _ => process.is_cut_off = false,
        }
    }

    fn step_operator(&mut self) {
        let operator = &mut self.operators[self.random.usize(..2)];
        let Some(run) = operator else {
            if self.random.u8(..20) == 0 {
                *operator = Some(ShiftRun::begin(&self.etcd, &mut self.random, self.fixes));
            }
            return;
        };

        let standing = run.step(&mut self.etcd, self.now);
        if standing != Standing::Running {
            *operator = None;
        }
        if standing == Standing::Done {
            let has_released = self.processes.iter().any(|process| process.is_released);
            self.count(if has_released { "shifts with 0.1.0" } else { "shifts" });
        }
    }

    /// What others do while shifts run.
    fn interfere(&mut self) {
        let head = self.etcd.head.clone();
        match self.random.u8(..6) {
            0 => self.operators[self.random.usize(..2)] = None,
            1 => self.snapshots.push(self.etcd.clone()),
            // The routes API publishes with the journal. That of 0.1.0 drops the fields that it does not know.
            2 => _ = self.etcd.publish(&head, head.rules, head.journal.clone(), self.now),
            3 => {
                let stripped =
                    |journal| Journal { slots: None, only_moving: false, draining: false, ..journal };
                self.etcd.publish(&head, head.rules, head.journal.clone().map(stripped), self.now);
            }
            _ if head.journal.is_some() => {
                self.etcd.publish(&head, Rules { read_only_unit: None, ..head.rules }, None, self.now);
                self.count("shifts given up");
            }
            _ => {}
        }
    }

    /// Restores etcd from any earlier snapshot, or builds it anew with any policy.
    fn lose_etcd(&mut self) {
        if self.is_recovering {
            return;
        }
        let is_rebuilt = self.random.u8(..4) == 0;
        let mut next = if is_rebuilt {
            let owners = USERS.map(|_| self.random.usize(..UNITS.len()));
            Etcd::new(Rules { owners, read_only_unit: None }, self.now)
        } else {
            self.snapshots[self.random.usize(..self.snapshots.len())].clone()
        };

        let is_newest = |version: &&Rc<Version>| self.is_newest(version);
        let newest_copy =
            self.processes.iter().filter_map(|process| process.copy.as_ref()).find(is_newest).cloned();
        if self.can_heal_itself(is_rebuilt)
            && self.processes.iter().any(|process| process.in_force().is_some())
        {
            self.count("restores under a running fleet");
        } else if let Some(copy) = newest_copy {
            next.recover(&copy, self.now);
            self.count("restores recovered from a copy first");
        } else {
            return;
        }

        self.etcd = next;
        self.operators = [None, None];
        self.is_recovering = true;
        for process in &mut self.processes {
            process.lose_session();
            self.etcd.end_lease(&process.id);
        }
    }

    /// Whether the fleet may be let at such an etcd before `liveway recover`.
    ///
    /// A process of 0.1.0 would follow it. So would one with an earlier policy that a shift has passed because of
    /// its fence. And a process that takes a rebuilt etcd's policy can no longer tell that another's is older.
    fn can_heal_itself(&self, is_rebuilt: bool) -> bool {
        let is_behind = |process: &Process| {
            process.in_force().into_iter().chain(&process.copy).any(|version| !self.is_newest(version))
        };
        !self
            .processes
            .iter()
            .any(|process| process.is_released || (process.is_fenced || is_rebuilt) && is_behind(process))
    }

    /// Whether no process has a later policy, in force or on disk.
    fn is_newest(&self, version: &Version) -> bool {
        let mut known =
            self.processes.iter().flat_map(|process| process.in_force().into_iter().chain(&process.copy));
        known.all(|other| version.publication.continues(&other.publication))
    }

    /// A process with no copy knows only what etcd tells it. It must wait until that is the newest policy.
    fn may_start(&self, process: &Process) -> bool {
        let best_in_etcd = self
            .etcd
            .newer()
            .filter(|offer| offer.is_complete)
            .map_or(&self.etcd.head, |offer| &offer.version);
        !self.is_recovering
            || process.copy.is_some()
            || self.is_newest(best_in_etcd)
            || self.has_every_keeper_reported()
    }

    /// Whether `liveway fleet` lists every process that has a policy, with the version that it has.
    fn has_every_keeper_reported(&self) -> bool {
        self.processes.iter().filter(|process| process.run.is_some() || process.copy.is_some()).all(
            |process| {
                let is_etcds = |own: &Rc<Version>| {
                    Rc::ptr_eq(own, &self.etcd.head)
                        || self
                            .etcd
                            .newer()
                            .is_some_and(|offer| offer.is_complete && Rc::ptr_eq(own, &offer.version))
                };
                process.run.as_ref().is_some_and(|run| run.is_registered)
                    && process.in_force().is_some_and(is_etcds)
            },
        )
    }

    /// The runbook's way out: wait for the fleet, recover if it has a newer policy, and wait until all are current.
    fn step_recovery(&mut self) {
        if !self.has_every_keeper_reported() {
            return;
        }
        if let Some(offer) = self.etcd.newer().cloned() {
            self.etcd.recover(&offer.version, self.now);
            self.count("recoveries");
            return;
        }

        let version = self.etcd.head.publication.version;
        let is_current = |process: &Process| {
            let record = &self.etcd.members[&process.id];
            record.alive
                && record.applied == version
                && record.drained.max(record.stopped) == version
                && !record.old_copy
        };
        self.is_recovering = !self.processes.iter().filter(|process| process.run.is_some()).all(is_current);
    }
}
