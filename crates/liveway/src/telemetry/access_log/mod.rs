//! The access log: what is noted of a request, and how its line reaches the file.
//!
//! ```text
//! LogEntry -> Line -> Queue -> (the log's thread) -> Output
//! ```
//!
//! A request only appends to the queue. The public layer is in `access_log.rs`.

mod entry;
mod file;
mod line;
mod output;
mod queue;

pub(crate) use self::entry::{LogEntry, LogHandle};
pub(crate) use self::file::LogFile;
pub(crate) use self::output::Destination;
pub(crate) use self::queue::LogWriter;
