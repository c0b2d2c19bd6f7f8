//! How the demo fails.

/// Any error ends the demo, and is printed.
pub(crate) type Result<T = (), E = tower::BoxError> = std::result::Result<T, E>;

/// Fails with `failure` unless `condition` holds.
pub(crate) fn ensure(condition: bool, failure: &str) -> Result {
    if condition { Ok(()) } else { Err(failure.into()) }
}
