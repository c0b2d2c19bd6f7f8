//! What the services have written, as a database's log would show it.

use std::collections::{HashMap, HashSet};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

/// The writes of all instances. Only those with an id are noted.
#[derive(Default)]
pub(crate) struct Ledger(Mutex<Vec<Write>>);

/// One service's part of one write.
pub(crate) struct Write {
    pub(crate) service: &'static str,
    pub(crate) unit: String,
    pub(crate) user: String,
    pub(crate) id: String,
    pub(crate) began: Instant,
    pub(crate) ended: Instant,
}

impl Ledger {
    pub(crate) fn note(&self, write: Write) {
        if !write.id.is_empty() {
            self.writes().push(write);
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.writes().len()
    }

    /// How often a service has run a write that it had run before.
    pub(crate) fn repeats(&self) -> usize {
        let writes = self.writes();
        let distinct: HashSet<_> = writes.iter().map(|write| (write.service, &write.id)).collect();
        writes.len() - distinct.len()
    }

    /// How many writes were still running in `old_unit` when their user's first write elsewhere began.
    pub(crate) fn overlaps(&self, old_unit: &str) -> usize {
        let writes = self.writes();
        let mut first_elsewhere = HashMap::new();
        for write in writes.iter().filter(|write| write.unit != old_unit) {
            let first = first_elsewhere.entry(&write.user).or_insert(write.began);
            *first = write.began.min(*first);
        }

        let is_late =
            |write: &&Write| first_elsewhere.get(&write.user).is_some_and(|&first| write.ended > first);
        writes.iter().filter(|write| write.unit == old_unit).filter(is_late).count()
    }

    /// The users for whom a write has run in this unit at `time` or later.
    pub(crate) fn users_in(&self, unit: &str, time: Instant) -> HashSet<String> {
        let writes = self.writes();
        let since = writes.iter().filter(|write| write.unit == unit && write.began >= time);
        since.map(|write| write.user.clone()).collect()
    }

    fn writes(&self) -> MutexGuard<'_, Vec<Write>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
