//! Replacing files so that neither a reader nor a crash finds one half written.

use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::path::Path;

use liveway_policy::Document;
use tempfile::NamedTempFile;

use crate::error::Error;

/// Only Unix can open a folder, which locking it and syncing it both need.
const CAN_OPEN_FOLDERS: bool = cfg!(unix);

/// Keeps other Liveway processes from editing a policy, until it is dropped.
#[derive(Debug)]
pub struct PolicyLock {
    /// The locked folder. Where a folder cannot be opened, nothing is locked.
    _folder: Option<File>,
}

impl PolicyLock {
    /// Blocks until the lock of a policy folder, or of a policy file's folder, is free.
    pub fn acquire(policy: &Path) -> io::Result<Self> {
        if !CAN_OPEN_FOLDERS {
            return Ok(Self { _folder: None });
        }
        let folder = File::open(if policy.is_dir() { policy } else { folder_of(policy) })?;
        folder.lock()?;
        Ok(Self { _folder: Some(folder) })
    }
}

/// The folder that holds `file`. For a bare file name that is `.`.
pub(crate) fn folder_of(file: &Path) -> &Path {
    file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Writes each `edited` document that differs from the `stored` ones to the file that it is named for.
pub fn replace_changed_files(stored: &[Document], edited: &[Document]) -> Result<(), Error> {
    for document in edited.iter().filter(|document| !stored.contains(document)) {
        replace_file(Path::new(document.name()), document.content())
            .map_err(|error| Error::of_source(format!("{}: {error}", document.name())))?;
    }
    Ok(())
}

/// Replaces a file in one step that survives a crash.
///
/// A link is followed, and the file keeps its owner and mode. A new file is for its owner alone,
/// because a policy may hold a password.
pub fn replace_file(path: &Path, content: &[u8]) -> io::Result<()> {
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let folder = folder_of(&path);

    let mut replacement = NamedTempFile::with_prefix_in(".liveway-", folder)?;
    if let Ok(original) = fs::metadata(&path) {
        copy_owner_and_mode(&original, replacement.as_file())?;
    }
    replacement.write_all(content)?;
    replacement.as_file().sync_all()?;

    replacement.persist(&path)?;
    if CAN_OPEN_FOLDERS {
        File::open(folder)?.sync_all()?;
    }
    Ok(())
}

fn copy_owner_and_mode(original: &Metadata, replacement: &File) -> io::Result<()> {
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, fchown};
        // Only root can give a file away, so a failure is no error. Root must do it, or the services
        // could not read the file.
        let _ = fchown(replacement, Some(original.uid()), Some(original.gid()));
    }
    replacement.set_permissions(original.permissions())
}
