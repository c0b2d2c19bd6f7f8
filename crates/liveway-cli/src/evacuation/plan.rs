//! The policies that a shift stores. Nothing here reads, writes or waits.

use liveway::internal::Journal;
use liveway::{Document, Error};
use liveway_policy::diff::Diff;
use liveway_policy::load::load;
use liveway_policy::shift::Shift;
use liveway_policy::space::Access;

use super::stored::StoredPolicy;

/// One shift's edits, which can be made to whatever documents are stored at the time.
pub(super) struct Plan {
    shift: Shift,
    /// What the old unit was like before the shift first began.
    journal: Journal,
    /// What the shift leaves behind or cannot protect.
    warnings: Vec<String>,
}

impl Plan {
    /// Plans a new shift, or takes up the stored journal of the same shift. Another shift's is an error.
    pub(super) fn new(shift: &Shift, stored: &StoredPolicy) -> Result<Self, Error> {
        let policy = load(&stored.documents)?.policy;

        let journal = match &stored.journal {
            None => Journal {
                from: shift.from.clone(),
                to: shift.to.clone(),
                percent: shift.percent,
                reopen: shift.writable_in(&policy),
                holding: shift.holding(&policy),
                ..Journal::default()
            },
            Some(journal) if shift_of(journal) == *shift => journal.clone(),
            Some(Journal { from, to, percent, .. }) => {
                return Err(Error::Setting(format!(
                    "another shift has not ended: finish it with --from {from} --to {to} --percent {percent}"
                )));
            }
        };
        Ok(Self { shift: shift.clone(), journal, warnings: shift.warnings(&policy) })
    }

    /// What the whole shift changes. The stop of writes does not show, even if it is stored already.
    pub(super) fn preview(&self, documents: &[Document]) -> Result<Diff, Error> {
        let before = load(&self.with_access(documents, Access::ReadWrite)?)?;
        let after = load(&self.with_users_moved(documents)?.documents)?;
        Ok(Diff { warnings: self.warnings.clone(), ..Diff::new(&before, &after) })
    }

    /// The first policy that is stored: the old unit only reads, and the journal says why.
    pub(super) fn with_writes_stopped(&self, documents: &[Document]) -> Result<StoredPolicy, Error> {
        let documents = self.with_access(documents, Access::Read)?;
        Ok(StoredPolicy { documents, journal: Some(self.journal.clone()) })
    }

    /// The second policy that is stored: the users have moved, the old unit is open and the journal is gone.
    pub(super) fn with_users_moved(&self, documents: &[Document]) -> Result<StoredPolicy, Error> {
        let moved = self.shift.moved(documents, &self.journal.holding).map_err(Error::Setting)?;
        Ok(StoredPolicy { documents: self.with_access(&moved, Access::ReadWrite)?, journal: None })
    }

    /// Fails unless this shift's journal is still stored and the old unit takes no write.
    pub(super) fn check_writes_are_stopped(&self, stored: &StoredPolicy) -> Result<(), Error> {
        let is_this_shift = stored.journal.as_ref() == Some(&self.journal);
        if is_this_shift && self.shift.writable_in(&load(&stored.documents)?.policy).is_empty() {
            return Ok(());
        }
        let from = &self.shift.from;
        Err(Error::Setting(format!("someone else ended this shift or reopened `{from}`: nothing was moved")))
    }

    /// The rules from which a partial shift takes no share, because they have changed since it began.
    pub(super) fn skipped_rules(&self, documents: &[Document]) -> Result<Vec<String>, Error> {
        if self.shift.percent >= 100.0 {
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

/// The documents as they are once the shift in `journal` is given up: no one has moved, and writes go on.
pub fn give_up(journal: &Journal, documents: &[Document]) -> Result<Vec<Document>, Error> {
    shift_of(journal).with_access(documents, &journal.reopen, Access::ReadWrite).map_err(Error::Setting)
}

fn shift_of(journal: &Journal) -> Shift {
    Shift { from: journal.from.clone(), to: journal.to.clone(), percent: journal.percent }
}
