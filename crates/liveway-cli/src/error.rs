//! How a command fails.

use std::fmt;

/// Any error. `main` prints it and exits with 1.
pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// What a command returns.
pub(crate) type Result<T = (), E = BoxError> = std::result::Result<T, E>;

/// The error of a command that has already printed why it failed.
#[derive(Debug)]
pub(crate) struct Reported;

impl fmt::Display for Reported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("failed")
    }
}

impl std::error::Error for Reported {}
