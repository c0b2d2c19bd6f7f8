//! A simulated process. Each exchange with etcd is a step of its own, so anything can come between two.

use std::rc::Rc;

use liveway::internal::{Choice, Member, PROTOCOL};

use super::Fixes;
use super::etcd::{Etcd, Offer};
use super::policy::{Treatment, UNITS, Version};

/// How long a confirmation by etcd lets a fenced process write. All times are counted in steps.
const FENCE: u64 = 60;
/// The longest write of a fenced process. The others' writes may last for any time.
pub(super) const LONGEST_WRITE: u64 = 30;

/// What a process keeps through a crash.
pub(super) struct Process {
    pub(super) id: String,
    pub(super) unit: usize,
    /// Whether it runs 0.1.0, which takes whatever etcd has.
    pub(super) is_released: bool,
    pub(super) is_fenced: bool,
    pub(super) keeps_copy: bool,
    pub(super) copy: Option<Rc<Version>>,
    pub(super) is_cut_off: bool,
    pub(super) run: Option<Run>,
}

/// What a crash ends.
#[derive(Default)]
pub(super) struct Run {
    in_force: Option<InForce>,
    record: Member,
    pub(super) is_registered: bool,
    /// What etcd has answered, and the process has yet to hear, with the time of the question.
    late_answer: Option<(Etcd, u64)>,
    /// When the fence is up. An unfenced process has 0 only while it awaits an offer.
    writes_until: u64,
    writes: Vec<Write>,
}

struct InForce {
    version: Rc<Version>,
    treatments: Rc<[Treatment]>,
}

struct Write {
    user: usize,
    is_of_earlier_policy: bool,
    ends_by: u64,
}

impl Process {
    pub(super) fn in_force(&self) -> Option<&Rc<Version>> {
        Some(&self.run.as_ref()?.in_force.as_ref()?.version)
    }

    /// Whether a write for this user is running, or would be admitted.
    pub(super) fn may_write(&self, user: usize, now: u64) -> bool {
        let Some(run) = &self.run else { return false };
        run.admits(user, now) || run.writes.iter().any(|write| write.user == user && now < write.ends_by)
    }

    /// A process that cannot reach etcd starts from its copy, or not at all.
    pub(super) fn start(&mut self, etcd: &mut Etcd, now: u64, fixes: Fixes) {
        if self.run.is_some() || (self.is_cut_off && self.copy.is_none()) {
            return;
        }
        let record = Member {
            id: self.id.clone(),
            unit: UNITS[self.unit].to_owned(),
            fence_ms: self.is_fenced.then_some(FENCE),
            protocol: if self.is_released { 0 } else { PROTOCOL },
            alive: true,
            ..Member::default()
        };
        let writes_until = if self.is_fenced { 0 } else { u64::MAX };
        self.run = Some(Run { record, writes_until, ..Run::default() });

        if let Some(copy) = self.copy.clone() {
            self.apply(copy);
        }
        self.ask(etcd, now);
        self.hear(fixes);
    }

    /// Registers if need be, and then asks for the policy.
    pub(super) fn ask(&mut self, etcd: &mut Etcd, now: u64) {
        let Some(run) = self.run.as_mut().filter(|run| !self.is_cut_off && run.late_answer.is_none()) else {
            return;
        };
        if !run.is_registered {
            run.record.drained = 0;
            run.record.stopped = 0;
            etcd.members.insert(self.id.clone(), run.record.clone());
            run.is_registered = true;
        }
        let answer = Etcd { head: etcd.head.clone(), offer: etcd.offer.clone(), members: Default::default() };
        run.late_answer = Some((answer, now));
    }

    /// Takes in the answer to [`Self::ask`], however old it is by now.
    pub(super) fn hear(&mut self, fixes: Fixes) {
        let Some((answer, asked_at)) = self.run.as_mut().and_then(|run| run.late_answer.take()) else {
            return;
        };
        let choice = if self.is_released || !fixes.keeps_newer_policy {
            Choice::Published
        } else {
            self.choose(&answer)
        };

        let offer = answer.newer().filter(|_| choice == Choice::Offered);
        match offer {
            Some(offer) if offer.is_complete => self.apply(offer.version.clone()),
            _ if choice == Choice::Published => self.apply(answer.head.clone()),
            _ => {}
        }

        let awaits_offer = offer.is_some_and(|offer| !offer.is_complete);
        let version = self.in_force().map(|version| version.publication.version);
        let Some(run) = &mut self.run else { return };
        run.record.kept = version.filter(|_| choice != Choice::Published && !awaits_offer);
        run.record.applied = version.filter(|_| choice == Choice::Published).unwrap_or(0);
        if awaits_offer {
            run.writes_until = 0;
        } else if !self.is_fenced {
            run.writes_until = u64::MAX;
        } else if choice == Choice::Published {
            run.writes_until = asked_at + FENCE;
        }
    }

    fn choose(&self, answer: &Etcd) -> Choice {
        let own = self.in_force();
        let offered = answer.newer().map(|offer| &offer.version.publication);
        match (Choice::among(own.map(|own| &own.publication), &answer.head.publication, offered), own) {
            (Choice::PublishedIfNobodyMoves, Some(own)) => {
                let undoes_shift = own.journal.is_some() || own.rules.owners != answer.head.rules.owners;
                if undoes_shift { Choice::Own } else { Choice::Published }
            }
            (choice, _) => choice,
        }
    }

    fn apply(&mut self, version: Rc<Version>) {
        let is_in_force = self.in_force().is_some_and(|own| Rc::ptr_eq(own, &version));
        let Some(run) = self.run.as_mut().filter(|_| !is_in_force) else { return };
        run.in_force = Some(InForce { treatments: version.treatments(self.unit, self.is_released), version });
        for write in &mut run.writes {
            write.is_of_earlier_policy = true;
        }
    }

    pub(super) fn save_copy(&mut self) {
        if self.keeps_copy
            && let Some(version) = self.in_force()
        {
            self.copy = Some(version.clone());
        }
    }

    /// Writes the record, and takes the next step in offering a policy that etcd has lost.
    pub(super) fn report(&mut self, etcd: &mut Etcd, now: u64) {
        let Some(run) = self.run.as_mut().filter(|run| run.is_registered && !self.is_cut_off) else { return };
        let Some(InForce { version, treatments }) = &run.in_force else { return };
        let record = &mut run.record;

        let own_shift =
            version.journal.as_ref().filter(|shift| shift.from == record.unit && !self.is_released);
        let earlier = || run.writes.iter().filter(|write| write.is_of_earlier_policy && now < write.ends_by);
        if own_shift.is_some() && !earlier().any(|write| treatments[write.user].is_awaited) {
            record.stopped = record.applied;
        }
        if own_shift.is_none_or(|shift| !shift.draining) && earlier().next().is_none() {
            record.drained = record.applied;
        }
        record.old_copy =
            self.keeps_copy && !self.copy.as_ref().is_some_and(|copy| Rc::ptr_eq(copy, version));
        etcd.members.insert(self.id.clone(), record.clone());

        let is_lost = record.kept.is_some() && !etcd.head.publication.continues(&version.publication);
        if let Some(offer) = etcd.offer.as_mut().filter(|offer| offer.by == self.id && !offer.is_complete) {
            offer.is_complete = true;
        } else if is_lost && version.publication.outdoes(etcd.newer().map(|offer| &offer.version.publication))
        {
            etcd.offer = Some(Offer { version: version.clone(), by: self.id.clone(), is_complete: false });
        }
    }

    pub(super) fn begin_write(&mut self, user: usize, now: u64) {
        let ends_by = if self.is_fenced { now + LONGEST_WRITE } else { u64::MAX };
        if let Some(run) = self.run.as_mut().filter(|run| run.admits(user, now)) {
            run.writes.push(Write { user, is_of_earlier_policy: false, ends_by });
        }
    }

    pub(super) fn end_oldest_write(&mut self) {
        if let Some(run) = self.run.as_mut().filter(|run| !run.writes.is_empty()) {
            run.writes.remove(0);
        }
    }

    /// The process must register again, and an answer that was on its way is lost.
    pub(super) fn lose_session(&mut self) {
        if let Some(run) = &mut self.run {
            run.is_registered = false;
            run.late_answer = None;
        }
    }
}

impl Run {
    fn admits(&self, user: usize, now: u64) -> bool {
        now < self.writes_until
            && self.in_force.as_ref().is_some_and(|policy| policy.treatments[user].is_admitted)
    }
}
