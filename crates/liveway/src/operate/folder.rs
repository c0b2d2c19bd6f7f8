//! A policy in files, as a shift edits it.

use std::path::{Path, PathBuf};
use std::{fs, io};

use liveway_policy::Document;
use liveway_policy::document::read_path;

use super::Journal;
use crate::error::Error;
use crate::source::files::{lock, replace, replace_changed};

/// Hidden, so that it is not read as policy.
fn journal_path(policy: &Path) -> PathBuf {
    if policy.is_dir() { policy.join(".liveway-shift") } else { policy.with_file_name(".liveway-shift") }
}

pub(super) fn read(policy: &Path) -> Result<(Vec<Document>, Option<Journal>), Error> {
    let path = journal_path(policy);
    let journal = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        bytes => bytes.and_then(|bytes| Ok(serde_json::from_slice(&bytes)?)),
    };
    Ok((
        read_path(policy)?,
        journal.map_err(|error| Error::of_source(format!("{}: {error}", path.display())))?,
    ))
}

/// The journal is written before the files and removed after them, so it is there whenever they are
/// part way. False if the files are not the `stored` ones any more.
pub(super) fn write(
    policy: &Path,
    stored: &[Document],
    edited: &[Document],
    journal: Option<&Journal>,
) -> Result<bool, Error> {
    let path = journal_path(policy);
    let failed = |error: io::Error| Error::of_source(format!("{}: {error}", path.display()));
    let _lock = lock(policy).map_err(failed)?;
    if read_path(policy)? != stored {
        return Ok(false);
    } else if let Some(journal) = journal {
        replace(&path, &serde_json::to_vec(journal).unwrap_or_default()).map_err(failed)?;
    }
    replace_changed(stored, edited)?;
    journal.map_or_else(|| fs::remove_file(&path), |_| Ok(())).map_err(failed)?;
    Ok(true)
}
