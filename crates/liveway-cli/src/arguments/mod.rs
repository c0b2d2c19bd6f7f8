//! The arguments that several subcommands take. The doc comments on their fields are the text of `--help`.

pub(crate) mod etcd;
pub(crate) mod standpoint;

use std::time::Duration;

const SECONDS_IN_A_YEAR: f64 = 31_536_000.0;

/// Reads an argument in seconds, such as `30` or `0.5`.
pub(crate) fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    match text.parse() {
        Ok(seconds @ 0.0..=SECONDS_IN_A_YEAR) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("expected seconds, from 0 to a year"),
    }
}
