//! The stored record of a shift that has not ended.

use std::path::{Path, PathBuf};
use std::{fs, io};

use liveway_policy::shift::Holding;
use liveway_policy::space::{Slots, StoppedUsers, WriteStop};
use serde::{Deserialize, Serialize};

/// The journal's file. It is hidden, so that it is not read as policy.
const FILE_NAME: &str = ".liveway-shift";
/// The entry of `holding` that is the id. The key of every other entry has a slash.
const ID_KEY: &str = "id";

/// What is remembered of a shift from when writes are stopped until it has ended.
///
/// This is a stored format: the `shift` of the head in etcd, and the file `.liveway-shift` in a policy
/// folder. The routes API carries it over when it publishes. That of 0.1.0 drops the fields after `holding`,
/// and without them a journal stops the most.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Journal {
    /// The unit that users leave.
    pub from: String,
    /// The unit that they go to.
    pub to: String,
    /// The share of the old unit's slots that moves. It is 0 if `slots` are not such a share, which keeps the
    /// command of 0.1.0 from resuming the shift.
    pub percent: f64,
    /// The spaces in which the old unit accepted writes, and will again.
    pub reopen: Vec<String>,
    /// What the old unit owned before, to tell whether the move has been made. It also holds the [id](Self::id),
    /// which 0.1.0 keeps and compares there.
    pub holding: Holding,
    /// The slots that move, unless all slots and pins do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slots: Option<Slots>,
    /// Whether the users who stay may go on writing.
    #[serde(default)]
    pub only_moving: bool,
    /// Whether the writes that are running may still call other services of the old unit.
    #[serde(default)]
    pub draining: bool,
}

impl Journal {
    /// Tells this stop of writes from every other, even one for the same users. A journal of 0.1.0 has none.
    pub fn id(&self) -> Option<&str> {
        self.holding.get(ID_KEY).map(String::as_str)
    }

    /// Sets the [id](Self::id).
    pub fn with_id(mut self, id: u64) -> Self {
        self.holding.insert(ID_KEY.to_owned(), format!("{id:016x}"));
        self
    }

    /// The writes that are stopped while this journal is stored.
    pub fn write_stop(&self) -> WriteStop {
        let users = match &self.slots {
            _ if !self.only_moving => StoppedUsers::WholeUnit,
            Some(slots) => StoppedUsers::InSlots(slots.clone()),
            None => StoppedUsers::AllThatCanMove,
        };
        WriteStop { unit: self.from.clone(), spaces: self.reopen.clone(), users, is_draining: self.draining }
    }

    /// Where the journal of a policy folder or file is.
    pub fn path_for(policy: &Path) -> PathBuf {
        if policy.is_dir() { policy.join(FILE_NAME) } else { policy.with_file_name(FILE_NAME) }
    }

    /// Reads the journal of a policy folder or file, if it has one.
    pub fn read_for(policy: &Path) -> io::Result<Option<Self>> {
        match fs::read(Self::path_for(policy)) {
            Ok(bytes) => Ok(serde_json::from_slice(&bytes)?),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }
}
