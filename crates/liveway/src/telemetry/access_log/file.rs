//! The access log's file, which may be rotated while it is open.

use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// logrotate creates the new file just after it has renamed the old one, and complains if one is there already.
const CREATE_DELAY: Duration = Duration::from_millis(20);

/// Whether the file still ends with what was last written.
pub(super) enum FileState {
    Unchanged,
    /// It is another file, or has been emptied.
    Fresh,
}

/// The file at a path, opened for appending. So it may also be truncated, as logrotate's `copytruncate` does.
pub(crate) struct LogFile {
    path: PathBuf,
    /// `None` until a named pipe is first written to.
    file: Option<File>,
}

impl LogFile {
    /// Creates the file if there is none. An error names the path.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        // The working directory may change before the file is opened again.
        let mut this = Self { path: std::path::absolute(path).unwrap_or_else(|_| path.into()), file: None };
        // Opening a pipe waits for its reader, which only the log's thread may do.
        if !fs::metadata(path).is_ok_and(|metadata| is_pipe(&metadata)) {
            this.file = Some(this.open_path()?);
        }
        Ok(this)
    }

    /// Opens the path again if it no longer leads to the open file. After an error the old file stays in use.
    pub(super) fn follow_rotation(&mut self) -> io::Result<FileState> {
        let Some(file) = &self.file else { return Ok(FileState::Unchanged) };
        let open = file.metadata()?;
        match fs::metadata(&self.path) {
            Ok(at_path) if is_same_file(&open, &at_path) => {
                let is_emptied = open.is_file() && open.len() == 0;
                return Ok(if is_emptied { FileState::Fresh } else { FileState::Unchanged });
            }
            Ok(_) => {}
            Err(_) => std::thread::sleep(CREATE_DELAY),
        }
        self.file = Some(self.open_path()?);
        Ok(FileState::Fresh)
    }

    fn open_path(&self) -> io::Result<File> {
        File::options().create(true).append(true).open(&self.path).map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("cannot open the access log {}: {error}", self.path.display()),
            )
        })
    }
}

impl Write for LogFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.file {
            Some(file) => file.write(bytes),
            None => self.file.insert(self.open_path()?).write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(unix)]
fn is_pipe(metadata: &Metadata) -> bool {
    std::os::unix::fs::FileTypeExt::is_fifo(&metadata.file_type())
}

#[cfg(not(unix))]
fn is_pipe(_: &Metadata) -> bool {
    false
}

#[cfg(unix)]
fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    use std::os::unix::fs::MetadataExt;
    one.dev() == other.dev() && one.ino() == other.ino()
}

#[cfg(not(unix))]
fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    one.len() == other.len() && one.created().ok() == other.created().ok()
}
