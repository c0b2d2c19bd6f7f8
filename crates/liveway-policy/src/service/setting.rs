//! Settings that several kinds of policy have: durations, and the names of implementations.

use std::time::Duration;

use crate::Text;
use crate::diagnostic::{Report, suggest};
use crate::format::Opt;

/// No duration in a policy is longer, so sums of them cannot overflow a clock.
const LONGEST: Duration = Duration::from_secs(366 * 24 * 3600);

/// A positive number of milliseconds.
pub(super) fn millis(field: &Opt<i64>) -> Option<Duration> {
    field.get().filter(|&millis| millis > 0).map(|millis| Duration::from_millis(millis as u64).min(LONGEST))
}

/// A positive number of seconds.
pub(super) fn seconds(seconds: f64) -> Option<Duration> {
    (seconds > 0.0).then(|| Duration::from_secs_f64(seconds.min(LONGEST.as_secs_f64())))
}

/// Looks up the name of an implementation. A Java service may have registered any name, so an
/// unknown one is a warning, and the first of `known` is used.
pub(super) fn implementation<T: Copy>(name: &Opt<Text>, known: &[(&str, T)], report: &mut Report) -> T {
    let Some(name) = name.given() else { return known[0].1 };
    let bare = |name: &str| name.replace(['_', '-'], "").to_ascii_lowercase();
    let Some((spelling, found)) = known.iter().find(|(own, _)| bare(own) == bare(name)) else {
        let message = format_args!("`{}` is not implemented, so `{}` is used", name.value, known[0].0);
        report.warn("unknown-value", &name.at, message, suggest(name, known.iter().map(|(name, _)| *name)));
        return known[0].1;
    };
    if name.value != *spelling {
        report.java(
            &name.at,
            format_args!("JoyLive does not know `{}`", name.value),
            format_args!("write `{spelling}`"),
        );
    }
    *found
}
