//! A policy in files, with what a shift remembers beside them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use liveway::Error;
use liveway::internal::{Journal, PolicyLock, replace_changed_files, replace_file};
use liveway_policy::document::read_path;
use liveway_policy::space::Slots;

use super::stored::StoredPolicy;

/// The file of the baselines. Like the journal's, it is hidden, so that it is not read as policy.
const BASELINES_NAME: &str = ".liveway-steps";

/// The baseline of each `from/to`. This is a stored format.
type Baselines = BTreeMap<String, Slots>;

/// Reads a policy folder or file, and the journal if there is one.
pub(super) fn read(policy: &Path) -> Result<StoredPolicy, Error> {
    let journal = Journal::read_for(policy);
    let documents = read_path(policy)?;

    let journal = journal.map_err(|error| file_error(&Journal::path_for(policy), &error))?;
    Ok(StoredPolicy { documents, journal })
}

/// Replaces `old` with `new`. Returns `false` and writes nothing if the files are no longer those of `old`.
///
/// The journal is written before the files and removed after them, so it is there whenever they are
/// part way.
pub(super) fn replace(policy: &Path, old: &StoredPolicy, new: &StoredPolicy) -> Result<bool, Error> {
    let journal_path = Journal::path_for(policy);
    let journal_error = |error| file_error(&journal_path, &error);

    let _lock = PolicyLock::acquire(policy).map_err(journal_error)?;
    if read(policy)? != *old {
        return Ok(false);
    }

    if let Some(journal) = &new.journal {
        write_journal(&journal_path, journal).map_err(journal_error)?;
    }
    replace_changed_files(&old.documents, &new.documents)?;
    if new.journal.is_none() {
        fs::remove_file(&journal_path).map_err(journal_error)?;
    }
    Ok(true)
}

fn write_journal(path: &Path, journal: &Journal) -> io::Result<()> {
    replace_file(path, &serde_json::to_vec(journal)?)?;
    // It holds no secret, and the processes must read it to let their running writes finish.
    #[cfg(unix)]
    fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o644))?;
    Ok(())
}

pub(super) fn baseline(policy: &Path, from: &str, to: &str) -> Result<Slots, Error> {
    let path = baselines_path(policy);
    let mut baselines = read_baselines(&path).map_err(|error| file_error(&path, &error))?;
    Ok(baselines.remove(&format!("{from}/{to}")).unwrap_or_default())
}

pub(super) fn set_baseline(policy: &Path, from: &str, to: &str, baseline: &Slots) -> Result<(), Error> {
    let path = baselines_path(policy);
    let update = || {
        let _lock = PolicyLock::acquire(policy)?;
        let mut baselines = read_baselines(&path)?;
        baselines.insert(format!("{from}/{to}"), baseline.clone());
        replace_file(&path, &serde_json::to_vec(&baselines)?)
    };
    update().map_err(|error| file_error(&path, &error))
}

fn baselines_path(policy: &Path) -> PathBuf {
    Journal::path_for(policy).with_file_name(BASELINES_NAME)
}

fn read_baselines(path: &Path) -> io::Result<Baselines> {
    match fs::read(path) {
        Ok(bytes) => Ok(serde_json::from_slice(&bytes)?),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Baselines::new()),
        Err(error) => Err(error),
    }
}

fn file_error(path: &Path, error: &io::Error) -> Error {
    Error::Source(format!("{}: {error}", path.display()).into())
}
