//! The policies that a shift stores. Nothing here reads, writes or waits.

use std::fmt;

use liveway::internal::Journal;
use liveway::{Document, Error};
use liveway_policy::diff::Diff;
use liveway_policy::load::load;
use liveway_policy::shift::Shift;
use liveway_policy::space::{Access, Slots};

use super::stored::StoredPolicy;

/// The `percent` in the journal of a step or of a move back.
const NOT_A_SHARE: f64 = 0.0;

/// How the slots that move are chosen.
#[derive(Clone, Copy)]
pub(super) enum Selection<'a> {
    /// The shift's percentage of what the old unit has now.
    Share,
    /// As many as it takes for the shift's percentage of this baseline to have left.
    Step(&'a Slots),
    /// Those of this baseline that the old unit has.
    Back(&'a Slots),
}

/// Whose writes are stopped, and why.
#[derive(PartialEq)]
#[cfg_attr(not(feature = "etcd"), expect(dead_code))]
pub(super) enum StopKind {
    OnlyMoving,
    WholeUnitAsAsked,
    ForFolder,
    /// With the id of one process of 0.1.0.
    ForFirstRelease(String),
}

/// One shift's edits, which can be made to whatever documents are stored at the time.
pub(super) struct Plan {
    shift: Shift,
    slots: Slots,
    /// What the old unit was like before the shift first began.
    journal: Journal,
    /// What the shift leaves behind or cannot protect.
    warnings: Vec<String>,
    has_work: bool,
}

impl Plan {
    /// Plans a new shift, or takes up the stored journal of the same shift. Another shift's is an error.
    pub(super) fn new(shift: &Shift, selection: Selection<'_>, stored: &StoredPolicy) -> Result<Self, Error> {
        let policy = load(&stored.documents)?.policy;
        let mut journal = match &stored.journal {
            Some(journal) if is_same_shift(journal, shift, selection) => journal.clone(),
            Some(journal) => return Err(another_shift(journal)),
            None => Journal {
                from: shift.from.clone(),
                to: shift.to.clone(),
                reopen: shift.writable_in(&policy),
                holding: shift.holding(&policy),
                ..Journal::default()
            },
        };
        shift.check_units(&policy).map_err(Error::Setting)?;

        let slots = match selection {
            Selection::Share => {
                journal.slots.take().unwrap_or_else(|| shift.share(&policy, &journal.holding))
            }
            Selection::Step(baseline) => shift.step(&policy, baseline),
            Selection::Back(baseline) => shift.owned_among(&policy, baseline),
        };
        let is_share = matches!(selection, Selection::Share) || shift.moves_everyone();
        journal.percent = if is_share { shift.percent } else { NOT_A_SHARE };
        journal.slots = (!shift.moves_everyone()).then(|| slots.clone());

        let moves_users =
            if shift.moves_everyone() { shift.has_users_that_can_move(&policy) } else { !slots.is_empty() };
        let has_work = moves_users || stored.journal.is_some();
        Ok(Self { shift: shift.clone(), slots, journal, warnings: shift.warnings(&policy), has_work })
    }

    /// Whether any user is to move, or a stop of writes is to be ended.
    pub(super) fn has_work(&self) -> bool {
        self.has_work
    }

    /// The journal of a run with this id.
    pub(super) fn journal(&self, stop: &StopKind, id: u64) -> Journal {
        // A process of 0.1.0 refuses the calls of running writes anyhow.
        let draining = !matches!(stop, StopKind::ForFirstRelease(_));
        Journal { only_moving: *stop == StopKind::OnlyMoving, draining, ..self.journal.clone() }.with_id(id)
    }

    /// What the whole shift changes. The stop of writes does not show, even if it is stored already.
    pub(super) fn preview(&self, documents: &[Document]) -> Result<Diff, Error> {
        let before = load(&self.with_access(documents, Access::ReadWrite)?)?;
        let stopped = self.with_writes_stopped(documents, self.journal.clone())?;
        let after = load(&self.with_users_moved(&stopped.documents)?.documents)?;
        Ok(Diff { warnings: self.warnings.clone(), ..Diff::new(&before, &after) })
    }

    /// The policy of a stop: the old unit only reads, and the journal says why.
    pub(super) fn with_writes_stopped(
        &self,
        documents: &[Document],
        journal: Journal,
    ) -> Result<StoredPolicy, Error> {
        let documents = self.with_access(documents, Access::Read)?;
        Ok(StoredPolicy { documents, journal: Some(journal) })
    }

    /// The last policy that is stored: the users have moved, the old unit is open and the journal is gone.
    /// Fails if the old unit takes writes in `documents`.
    pub(super) fn with_users_moved(&self, documents: &[Document]) -> Result<StoredPolicy, Error> {
        if !self.shift.writable_in(&load(documents)?.policy).is_empty() {
            let from = &self.shift.from;
            return Err(Error::Setting(format!("someone else has reopened `{from}`: nothing was moved")));
        }
        let moved = self.shift.moved(documents, &self.slots).map_err(Error::Setting)?;
        Ok(StoredPolicy { documents: self.with_access(&moved, Access::ReadWrite)?, journal: None })
    }

    /// The rules that have changed since a partial shift began. No further share is taken from them.
    pub(super) fn changed_rules(&self, documents: &[Document]) -> Result<Vec<String>, Error> {
        if self.shift.moves_everyone() {
            return Ok(Vec::new());
        }

        let holding_now = self.shift.holding(&load(documents)?.policy);
        let changed = holding_now
            .into_iter()
            .filter(|(rule, now)| self.journal.holding.get(rule).is_some_and(|before| before != now));
        Ok(changed.map(|(rule, _)| rule).collect())
    }

    /// Sets the old unit's access mode in the spaces where it took writes before the shift.
    fn with_access(&self, documents: &[Document], access: Access) -> Result<Vec<Document>, Error> {
        self.shift.with_access(documents, &self.journal.reopen, access).map_err(Error::Setting)
    }
}

/// Whether a run may take over the shift of `journal`.
fn is_same_shift(journal: &Journal, shift: &Shift, selection: Selection<'_>) -> bool {
    let is_same_extent = match selection {
        Selection::Share => journal.percent == shift.percent,
        Selection::Step(_) => journal.percent == NOT_A_SHARE || shift_of(journal).moves_everyone(),
        Selection::Back(_) => journal.percent == NOT_A_SHARE,
    };
    journal.from == shift.from && journal.to == shift.to && is_same_extent
}

fn another_shift(Journal { from, to, percent, .. }: &Journal) -> Error {
    let extent = if *percent == NOT_A_SHARE {
        "and the same --steps or --back".to_owned()
    } else {
        format!("--percent {percent}")
    };
    Error::Setting(format!("another shift has not ended: finish it with --from {from} --to {to} {extent}"))
}

/// The documents as they are once the shift in `journal` is given up: no one has moved, and writes go on.
pub fn give_up(journal: &Journal, documents: &[Document]) -> Result<Vec<Document>, Error> {
    shift_of(journal).with_access(documents, &journal.reopen, Access::ReadWrite).map_err(Error::Setting)
}

fn shift_of(journal: &Journal) -> Shift {
    Shift { from: journal.from.clone(), to: journal.to.clone(), percent: journal.percent }
}

impl fmt::Display for StopKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let whole_unit = "the writes of the whole unit are stopped";
        match self {
            Self::OnlyMoving => f.write_str("only the writes of the users who move are stopped"),
            Self::WholeUnitAsAsked => write!(f, "{whole_unit}, as --whole-unit is given"),
            Self::ForFolder => write!(f, "{whole_unit}, because Java processes may read a policy folder too"),
            Self::ForFirstRelease(id) => write!(f, "{whole_unit}, because {id} runs Liveway 0.1.0"),
        }
    }
}
