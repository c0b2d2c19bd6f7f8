//! Readers for settings that several kinds of policy have: durations, counts, and names of implementations.

use std::time::Duration;

use crate::Text;
use crate::diagnostic::{Report, suggest};
use crate::format::{Millis, Opt};

/// Reads a time. One that is not above 0 counts as absent.
pub(super) fn time(field: &Opt<Millis>) -> Option<Duration> {
    field.get()?.positive()
}

/// Reads a count. One that is not above 0 counts as absent.
pub(super) fn count(field: &Opt<i32>) -> Option<u32> {
    field.get().filter(|&count| count > 0).map(|count| count as u32)
}

/// Looks up an implementation by its name, in which case, `_` and `-` do not count. The first of
/// `known` is the default.
///
/// A Java service may have registered any name, so an unknown one is only a warning, and the
/// default is used.
pub(super) fn implementation<T: Copy>(name: &Opt<Text>, known: &[(&str, T)], report: &mut Report) -> T {
    let (default_name, default) = known[0];
    let Some(name) = name.given() else { return default };

    let wanted = fold_spelling(name);
    let Some(&(spelling, found)) = known.iter().find(|(spelling, _)| fold_spelling(spelling) == wanted)
    else {
        let message = format_args!("`{}` is not implemented, so `{default_name}` is used", name.value);
        let help = suggest(name, known.iter().map(|(spelling, _)| *spelling));
        report.warn("unknown-value", &name.at, message, help);
        return default;
    };

    if name.value != spelling {
        let message = format_args!("JoyLive does not know `{}`", name.value);
        report.java(&name.at, message, format_args!("write `{spelling}`"));
    }
    found
}

/// A name without what does not count in it: case, `_` and `-`.
pub(super) fn fold_spelling(name: &str) -> String {
    name.replace(['_', '-'], "").to_ascii_lowercase()
}
