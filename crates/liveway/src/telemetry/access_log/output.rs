//! Writing whole lines to a destination that may fail at any byte, as a full disk does.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;

use super::file::{FileState, LogFile};
use crate::runtime::settings::Settings;
use crate::state::throttle::Throttle;

/// Where the lines go.
pub(crate) enum Destination {
    File(LogFile),
    Writer(Box<dyn Write + Send>),
}

pub(super) struct Output {
    destination: Destination,
    /// The rest of a line that was cut off by an error. It is written first, so that the log holds whole lines.
    unfinished: Vec<u8>,
    /// How many lines had been dropped at the last warning.
    warned_of: u64,
    warnings: Throttle,
    settings: Arc<Settings>,
}

impl Output {
    pub(super) fn new(destination: Destination, settings: Arc<Settings>) -> Self {
        let warned_of = settings.counters.access_log.dropped();
        Self { destination, unfinished: Vec::new(), warned_of, warnings: Throttle::default(), settings }
    }

    fn follow_rotation(&mut self) {
        let Destination::File(file) = &mut self.destination else { return };
        match file.follow_rotation() {
            Ok(FileState::Fresh) if !self.unfinished.is_empty() => {
                self.unfinished.clear();
                self.settings.counters.access_log.count_dropped(1);
            }
            Ok(_) => {}
            Err(error) => {
                if self.warnings.admit("rotation", self.settings.clock.now()).is_some() {
                    tracing::warn!(%error, "the access log stays in its old file");
                }
            }
        }
    }

    /// Writes some lines, or none, and counts those that cannot be written as dropped.
    pub(super) fn write(&mut self, lines: &[u8]) {
        // A renamed file may be compressed and deleted at once, so no batch may go to it.
        self.follow_rotation();

        let mut unwritten = lines;
        let result = self.finish_line().and_then(|()| self.destination.write_all_of(&mut unwritten));
        if result.is_err() {
            let written = &lines[..lines.len() - unwritten.len()];
            let mut lost_lines = unwritten.split_inclusive(|&byte| byte == b'\n');
            if written.last().is_some_and(|&last| last != b'\n') {
                self.unfinished = lost_lines.next().unwrap_or_default().to_vec();
            }
            self.settings.counters.access_log.count_dropped(lost_lines.count() as u64);
        }
        self.warn_of_dropped_lines(result.err());
    }

    fn finish_line(&mut self) -> io::Result<()> {
        let mut rest = &self.unfinished[..];
        let result = self.destination.write_all_of(&mut rest);
        self.unfinished = rest.to_vec();
        result
    }

    /// With no `error`, any new drops are those of a full queue.
    fn warn_of_dropped_lines(&mut self, error: Option<io::Error>) {
        let dropped = self.settings.counters.access_log.dropped();
        if dropped > self.warned_of && self.warnings.admit("dropped", self.settings.clock.now()).is_some() {
            let cause =
                error.map_or_else(|| "its destination did not keep up".to_owned(), |error| error.to_string());
            tracing::warn!(lines = dropped - self.warned_of, cause, "the access log has dropped lines");
            self.warned_of = dropped;
        }
    }
}

impl Destination {
    /// Unlike `write_all`, this leaves in `bytes` what was not written.
    fn write_all_of(&mut self, bytes: &mut &[u8]) -> io::Result<()> {
        let writer: &mut dyn Write = match self {
            Self::File(file) => file,
            Self::Writer(writer) => writer,
        };
        while !bytes.is_empty() {
            match writer.write(bytes) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => *bytes = &bytes[written..],
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
            if bytes.is_empty() {
                writer.flush()?;
            }
        }
        Ok(())
    }
}
