//! The order of a shift's steps, as a state machine that does no I/O.
//!
//! [`Evacuation`](super::Evacuation) carries its actions out on etcd or a folder. The simulator in the tests carries
//! them out among crashes, partitions and restores.
//!
//! ```text
//! Stop(draining) -> AwaitProcesses -> Read -> Stop -> AwaitProcesses -> Confirm -> Read -> Move -> Done
//! ```
//!
//! The first stop admits no new write, and lets those that are running call other services. It only keeps writes
//! from failing half done, and may be left out. Safety rests on the second: users move only in a version that
//! directly follows an unbroken run of versions with this very stop, which every process of the old unit has applied.

use liveway::Error;
use liveway::internal::Journal;

/// How often a policy is stored again because the routes API has stored one first.
const MAX_CONFLICTS: u32 = 16;

/// What is to be done next. `Stop` and `Move` edit the policy that was last read, and only if it is still stored.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Store the old unit as `READ`, with this journal.
    Stop(Journal),
    /// Wait until no write runs in the old unit that this version stops.
    AwaitProcesses {
        /// The version that holds the stop. A folder has none, and gives 0.
        version: u64,
        /// Whether this is the first of the two stops.
        is_draining: bool,
    },
    /// Have the operator confirm that the data has reached the new unit.
    Confirm,
    /// Read the stored policy.
    Read,
    /// Store the users as moved and the old unit as open, with no journal.
    Move,
    /// The shift has ended.
    Done,
}

/// What an [`Action`] has led to.
#[derive(Clone, Debug)]
pub enum Event {
    /// A `Stop` or a `Move` is stored, as this version.
    Stored(u64),
    /// It is not, because the policy had been replaced.
    Conflict,
    /// `AwaitProcesses` has ended.
    ProcessesStopped,
    /// `Confirm` has succeeded.
    Confirmed,
    /// What `Read` has found.
    Read {
        /// The stored version.
        version: u64,
        /// The stored journal.
        journal: Option<Journal>,
    },
}

/// One run of one shift. A run that resumes another is a new one, with a journal of a new id.
#[derive(Debug)]
pub struct Protocol {
    journal: Journal,
    /// What is stored next, or is being stored.
    next: Change,
    /// The version of the last stop that this run has stored.
    stopped_in: Option<u64>,
    conflicts: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Change {
    DrainingStop,
    FullStop,
    Move,
}

impl Protocol {
    /// Begins a run with a `journal` that was planned from the policy last read. It says whether to drain first.
    pub fn begin(journal: Journal) -> (Self, Action) {
        let next = if journal.draining { Change::DrainingStop } else { Change::FullStop };
        let protocol = Self { journal, next, stopped_in: None, conflicts: 0 };
        let first = protocol.store_next();
        (protocol, first)
    }

    /// Takes in what the last action has led to, and returns the next. After an error the run is over.
    pub fn advance(&mut self, event: Event) -> Result<Action, Error> {
        match event {
            Event::Stored(_) if self.next == Change::Move => Ok(Action::Done),
            Event::Stored(version) => {
                self.stopped_in = Some(version);
                Ok(Action::AwaitProcesses { version, is_draining: self.next == Change::DrainingStop })
            }
            Event::ProcessesStopped if self.next == Change::DrainingStop => {
                self.next = Change::FullStop;
                Ok(Action::Read)
            }
            Event::ProcessesStopped => Ok(Action::Confirm),
            Event::Confirmed => {
                self.next = Change::Move;
                Ok(Action::Read)
            }
            Event::Read { version, journal } => {
                self.check_is_own_stop(version, journal.as_ref())?;
                Ok(self.store_next())
            }
            Event::Conflict => self.read_again(),
        }
    }

    fn store_next(&self) -> Action {
        match self.next {
            Change::DrainingStop => Action::Stop(Journal { draining: true, ..self.journal.clone() }),
            Change::FullStop => Action::Stop(Journal { draining: false, ..self.journal.clone() }),
            Change::Move => Action::Move,
        }
    }

    /// An id is never stored again once it has been replaced. So if it is still there, writes have been stopped
    /// throughout, and what the processes have answered still holds.
    fn check_is_own_stop(&self, version: u64, stored: Option<&Journal>) -> Result<(), Error> {
        let has_own_id = stored.is_some_and(|stored| stored.id() == self.journal.id());
        if has_own_id && Some(version) >= self.stopped_in {
            return Ok(());
        }
        Err(Error::Setting(
            "someone else ended this shift or took it over: this run has moved nobody".to_owned(),
        ))
    }

    /// The first stop is not tried again, since the plan was made from a policy that is gone.
    fn read_again(&mut self) -> Result<Action, Error> {
        self.conflicts += 1;
        if self.stopped_in.is_none() || self.conflicts > MAX_CONFLICTS {
            return Err(Error::Setting(
                "someone else changed the policy meanwhile: run this again".to_owned(),
            ));
        }
        Ok(Action::Read)
    }
}
