//! A policy in files, with a shift's journal beside them.

use std::path::{Path, PathBuf};
use std::{fs, io};

use liveway::Error;
use liveway::internal::{Journal, PolicyLock, replace_changed_files, replace_file};
use liveway_policy::document::read_path;

use super::stored::StoredPolicy;

/// The journal's file. It is hidden, so that it is not read as policy.
const JOURNAL_NAME: &str = ".liveway-shift";

/// Reads a policy folder or file, and the journal if there is one.
pub(super) fn read(policy: &Path) -> Result<StoredPolicy, Error> {
    let journal_path = journal_path(policy);
    let journal = read_journal(&journal_path);
    let documents = read_path(policy)?;

    let journal = journal.map_err(|error| file_error(&journal_path, &error))?;
    Ok(StoredPolicy { documents, journal })
}

/// Replaces `old` with `new`. Returns `false` and writes nothing if the files are no longer those of `old`.
///
/// The journal is written before the files and removed after them, so it is there whenever they are
/// part way.
pub(super) fn replace(policy: &Path, old: &StoredPolicy, new: &StoredPolicy) -> Result<bool, Error> {
    let journal_path = journal_path(policy);
    let journal_error = |error| file_error(&journal_path, &error);

    let _lock = PolicyLock::acquire(policy).map_err(journal_error)?;
    if read_path(policy)? != old.documents {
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

fn journal_path(policy: &Path) -> PathBuf {
    if policy.is_dir() { policy.join(JOURNAL_NAME) } else { policy.with_file_name(JOURNAL_NAME) }
}

fn read_journal(path: &Path) -> io::Result<Option<Journal>> {
    match fs::read(path) {
        Ok(bytes) => Ok(serde_json::from_slice(&bytes)?),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

fn write_journal(path: &Path, journal: &Journal) -> io::Result<()> {
    replace_file(path, &serde_json::to_vec(journal)?)
}

fn file_error(path: &Path, error: &io::Error) -> Error {
    Error::Source(format!("{}: {error}", path.display()).into())
}
