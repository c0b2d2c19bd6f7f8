//! Circuit breakers, as the policy sets them.

use std::sync::Arc;
use std::time::Duration;

use super::degrade::Degrade;
use super::failure::{FailureFields, FailureTest};
use super::scope::Scope;
use super::setting::{count, implementation, time};
use crate::diagnostic::{Place, Report};
use crate::format::resilience::{self as written, Level};
use crate::format::{Opt, Seconds, WindowSize};

const DEFAULT_WINDOW_SIZE: u32 = 100;
const DEFAULT_MIN_CALLS: u32 = 10;
/// The default share of failures, of slow calls and of outliers alike.
const DEFAULT_PERCENT: f64 = 50.0;
const DEFAULT_SLOW_AFTER: Duration = Duration::from_secs(10);
const DEFAULT_OPEN_FOR: Duration = Duration::from_secs(60);
const DEFAULT_PROBES: u32 = 10;
const DEFAULT_RECOVERY_FOR: Duration = Duration::from_secs(15);
const DEFAULT_RECOVERY_PHASES: u32 = 10;

/// The most calls or seconds in a window.
const MAX_WINDOW_SIZE: i32 = 100_000;
/// A wait of this many seconds or more was probably meant as milliseconds.
const SUSPICIOUS_OPEN_SECONDS: f64 = 1000.0;

/// Keeps a product such as 100 × 0.29, which floating point puts just below 29, from being rounded down.
const ROUNDING_MARGIN: f64 = 1e-9;

/// A variant of [`Span`], as a function of the window's size.
type SpanKind = fn(u32) -> Span;

/// The kinds of window by their `slidingWindowType`. The first is the default.
const SPAN_KINDS: [(&str, SpanKind); 2] = [("time", Span::Seconds), ("count", Span::Calls)];

/// One entry of `circuitBreakPolicies`.
#[derive(Debug)]
pub struct Breaker {
    /// The key under which its state is kept.
    pub key: Arc<str>,
    pub level: Level,
    pub settings: BreakerSettings,
    /// Whether it refuses every call.
    pub force_open: bool,
    /// The share of the instances that may be open at once, from 0 to 1.
    outlier_share: f64,
    pub failure: FailureTest,
    /// The answer to give while it is open. An INSTANCE breaker never has one.
    pub degrade: Option<Degrade>,
    pub(crate) at: Place,
}

/// The settings that decide when a breaker opens and closes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BreakerSettings {
    pub window: Span,
    /// How many calls the window must hold before it is judged.
    pub min_calls: u32,
    /// The percentage of failed calls that opens the breaker.
    pub failure_percent: f64,
    /// This many failures in a row open the breaker, whatever its window holds.
    pub consecutive_failures: Option<u32>,
    /// The percentage of slow calls that opens the breaker.
    pub slow_percent: f64,
    /// A call that takes longer than this is slow.
    pub slow_after: Duration,
    pub open_for: Duration,
    /// How many calls a half-open breaker admits.
    pub probes: u32,
    /// A half-open breaker that is still undecided after this long opens again.
    pub half_open_for: Option<Duration>,
    /// How long traffic ramps up after the breaker closes, and in how many steps.
    pub recovery: Option<(Duration, u32)>,
}

/// How far back a breaker's window reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Span {
    Calls(u32),
    Seconds(u32),
}

impl Breaker {
    pub(super) fn compile_all(
        breakers: &[written::Breaker],
        scope: &Scope<'_>,
        report: &mut Report,
    ) -> Vec<Self> {
        let keys = scope.state_keys(breakers.iter().map(|breaker| breaker.name.text()));
        breakers.iter().zip(keys).map(|(breaker, key)| Self::compile(breaker, key, scope, report)).collect()
    }

    fn compile(breaker: &written::Breaker, key: Arc<str>, scope: &Scope<'_>, report: &mut Report) -> Self {
        let level = match breaker.level.get().unwrap_or(Level::Instance) {
            // An external host has no instances to tell apart.
            Level::Instance if scope.is_external => Level::Service,
            level => level,
        };
        let degrade = degrade_in_force(breaker, level, report);

        Self {
            key,
            level,
            settings: BreakerSettings::compile(breaker, report),
            force_open: breaker.force_open.is_true(),
            outlier_share: percent(&breaker.outlier_percent) / 100.0,
            failure: FailureTest::compile(&FailureFields::of_breaker(breaker), report),
            degrade: degrade.map(|degrade| Degrade::compile(degrade, report)),
            at: breaker.at.clone(),
        }
    }

    /// How many instances of a group of `group_size` may be open at once.
    #[inline]
    pub fn outlier_cap(&self, group_size: u32) -> u32 {
        (f64::from(group_size) * self.outlier_share + ROUNDING_MARGIN) as u32
    }
}

/// The breaker's `degradeConfig`, unless it is disabled or cannot apply at this level.
fn degrade_in_force<'a>(
    breaker: &'a written::Breaker,
    level: Level,
    report: &mut Report,
) -> Option<&'a written::Degrade> {
    let degrade = breaker.degrade.value().filter(|degrade| degrade.enabled.get() != Some(false))?;
    if level == Level::Instance {
        let message = "an INSTANCE breaker sends calls elsewhere and never degrades";
        report.warn("no-effect", &degrade.at, message, "set `level` to SERVICE or API");
        return None;
    }
    Some(degrade)
}

impl BreakerSettings {
    fn compile(breaker: &written::Breaker, report: &mut Report) -> Self {
        check_open_duration(breaker, report);

        let span_of = implementation(&breaker.window_type, &SPAN_KINDS, report);
        let size = breaker.window_size.get().map(WindowSize::count).filter(|&size| size > 0);
        let window = span_of(size.map_or(DEFAULT_WINDOW_SIZE, |size| size as u32));
        check_window_size(breaker, window, report);

        // A window that cannot hold the minimum number of calls would never be judged.
        let min_calls = count(&breaker.min_calls).unwrap_or(DEFAULT_MIN_CALLS);
        let min_calls = match window {
            Span::Calls(size) => min_calls.min(size),
            Span::Seconds(_) => min_calls,
        };

        let recovery_for = time(&breaker.recovery_for).unwrap_or(DEFAULT_RECOVERY_FOR);
        let recovery_phases = count(&breaker.recovery_phases).unwrap_or(DEFAULT_RECOVERY_PHASES);

        Self {
            window,
            min_calls,
            failure_percent: percent(&breaker.failure_rate),
            consecutive_failures: count(&breaker.consecutive_failures),
            slow_percent: percent(&breaker.slow_rate),
            slow_after: time(&breaker.slow_after).unwrap_or(DEFAULT_SLOW_AFTER),
            open_for: breaker.open_for.get().and_then(Seconds::positive).unwrap_or(DEFAULT_OPEN_FOR),
            probes: count(&breaker.probes).unwrap_or(DEFAULT_PROBES),
            half_open_for: time(&breaker.half_open_for),
            recovery: breaker.recovery.is_true().then_some((recovery_for, recovery_phases)),
        }
    }
}

fn check_window_size(breaker: &written::Breaker, window: Span, report: &mut Report) {
    let Some(size) = breaker.window_size.as_ref() else { return };
    if size.count() > MAX_WINDOW_SIZE {
        let message = format_args!("a window holds at most {MAX_WINDOW_SIZE} calls or seconds");
        report.error("limit", &size.at, message, "make it smaller");
    }
    if let (WindowSize::WithUnit(_), Span::Calls(_)) = (size.value, window) {
        let help = "write a number of calls, or set `slidingWindowType` to `time`";
        report.error("wrong-type", &size.at, "a `count` window is not measured in time", help);
    }
}

fn check_open_duration(breaker: &written::Breaker, report: &mut Report) {
    if let Some(wait) = breaker.open_for.as_ref()
        && let Seconds::Bare(seconds) = wait.value
        && seconds >= SUSPICIOUS_OPEN_SECONDS
    {
        let message = format_args!("the breaker stays open for {seconds} seconds");
        let help = "the unit is seconds; JoyLive read milliseconds up to 1.2";
        report.warn("suspicious-unit", &wait.at, message, help);
    }
}

/// Reads a percentage, up to 100. One that is absent or not above 0 gives the default.
fn percent(field: &Opt<f64>) -> f64 {
    field.get().filter(|&percent| percent > 0.0).unwrap_or(DEFAULT_PERCENT).min(100.0)
}
