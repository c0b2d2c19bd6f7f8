//! Circuit breakers, as the policy sets them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::FailureTest;
use super::failure::Listed;
use super::scope::Scope;
use super::setting::{implementation, millis, seconds};
use crate::diagnostic::{Place, Report};
use crate::format::Opt;
use crate::format::resilience as written;
pub use crate::format::resilience::Level;
use crate::space::header_name;

/// The most calls or seconds in a window.
const LARGEST_WINDOW: i32 = 100_000;

#[derive(Debug)]
pub struct Breaker {
    /// What its state is kept under.
    pub key: Arc<str>,
    pub level: Level,
    pub settings: BreakerSettings,
    pub force_open: bool,
    /// The share of the instances that may be open, from 0 to 1.
    pub outlier_share: f64,
    pub failure: FailureTest,
    pub degrade: Option<Degrade>,
}

/// What drives one breaker's states.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BreakerSettings {
    pub window: Span,
    pub min_calls: u32,
    pub failure_percent: f64,
    pub slow_percent: f64,
    pub slow_after: Duration,
    pub open_for: Duration,
    pub probes: u32,
    pub half_open_for: Option<Duration>,
    /// The length of the ramp after closing, and its steps.
    pub recovery: Option<(Duration, u32)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Span {
    Calls(u32),
    Seconds(u32),
}

/// The answer given in place of a call.
#[derive(Debug)]
pub struct Degrade {
    pub status: StatusCode,
    pub content_type: HeaderValue,
    pub attributes: HeaderMap,
    pub body: Bytes,
}

impl Breaker {
    pub(super) fn compile(
        breakers: &[written::Breaker],
        scope: &Scope<'_>,
        report: &mut Report,
    ) -> Vec<Self> {
        let compile = |(breaker, key): (&written::Breaker, _)| {
            let written::Breaker {
                codes,
                messages,
                exceptions,
                code_policy,
                message_policy,
                code_parser,
                code_expression,
                ..
            } = breaker;
            let listed = Listed {
                codes,
                messages,
                exceptions,
                code_policy,
                message_policy,
                code_parser,
                code_expression,
            };
            let level = breaker.level.get().unwrap_or(Level::Instance);
            let degrade = breaker.degrade.value().filter(|degrade| degrade.enabled.get() != Some(false));
            if let (Level::Instance, Some(degrade)) = (level, degrade) {
                let message = "an INSTANCE breaker sends calls elsewhere and never degrades";
                report.warn("no-effect", &degrade.at, message, "set `level` to SERVICE or API");
            }
            Self {
                key,
                level,
                settings: BreakerSettings::compile(breaker, report),
                force_open: breaker.force_open.is_true(),
                outlier_share: percent(&breaker.outlier_percent) / 100.0,
                failure: FailureTest::compile(listed, report),
                degrade: degrade
                    .filter(|_| level != Level::Instance)
                    .map(|degrade| Degrade::compile(degrade, report)),
            }
        };
        breakers.iter().zip(scope.keys(breakers.iter().map(|breaker| &breaker.name))).map(compile).collect()
    }
}

fn percent(field: &Opt<f64>) -> f64 {
    field.get().filter(|&percent| percent > 0.0).unwrap_or(50.0).min(100.0)
}

impl BreakerSettings {
    fn compile(breaker: &written::Breaker, report: &mut Report) -> Self {
        let count = |field: &Opt<i32>, default| {
            field.get().filter(|&count| count > 0).map_or(default, |count| count as u32)
        };
        if let Some(size) = breaker.window_size.as_ref().filter(|size| size.value > LARGEST_WINDOW) {
            report.error(
                "limit",
                &size.at,
                format_args!("a window holds at most {LARGEST_WINDOW} calls or seconds"),
                "make it smaller",
            );
        }
        if let Some(wait) = breaker.open_for.as_ref().filter(|wait| wait.value >= 1000.0) {
            let message = format_args!("the breaker stays open for {} seconds", wait.value);
            report.warn(
                "suspicious-unit",
                &wait.at,
                message,
                "the unit is seconds; JoyLive read milliseconds up to 1.2",
            );
        }
        let spans = [("time", Span::Seconds as fn(_) -> _), ("count", Span::Calls)];
        let window = implementation(&breaker.window_type, &spans, report)(count(&breaker.window_size, 100));
        let most_calls = if let Span::Calls(size) = window { size } else { u32::MAX };
        let ramp = (
            millis(&breaker.recovery_for).unwrap_or(Duration::from_secs(15)),
            count(&breaker.recovery_phases, 10),
        );
        Self {
            window,
            min_calls: count(&breaker.min_calls, 10).min(most_calls),
            failure_percent: percent(&breaker.failure_rate),
            slow_percent: percent(&breaker.slow_rate),
            slow_after: millis(&breaker.slow_after).unwrap_or(Duration::from_secs(10)),
            open_for: breaker.open_for.get().and_then(seconds).unwrap_or(Duration::from_secs(60)),
            probes: count(&breaker.probes, 10),
            half_open_for: millis(&breaker.half_open_for),
            recovery: breaker.recovery.is_true().then_some(ramp),
        }
    }
}

impl Degrade {
    fn compile(degrade: &written::Degrade, report: &mut Report) -> Self {
        let value = |text: &str, at: &Place, report: &mut Report| {
            let refuse = |_| {
                report.error(
                    "bad-header",
                    at,
                    format_args!("`{text}` is not a header value"),
                    "remove its control characters",
                )
            };
            HeaderValue::from_str(text).map_err(refuse).ok()
        };
        let mut attributes = HeaderMap::new();
        for (key, text) in
            degrade.attributes.0.iter().filter(|(key, text)| !key.is_empty() && !text.is_empty())
        {
            let (Some(name), Some(value)) = (header_name(key, report), value(text, &key.at, report)) else {
                continue;
            };
            if [CONTENT_LENGTH, TRANSFER_ENCODING, CONNECTION].contains(&name)
                || attributes.try_insert(name, value).is_err()
            {
                report.warn(
                    "no-effect",
                    &key.at,
                    format_args!("the header `{}` is not sent", key.value),
                    "remove it",
                );
            }
        }
        let status =
            degrade.status.as_ref().filter(|status| status.value != 0).map_or(StatusCode::OK, |status| {
                let valid = u16::try_from(status.value).ok().filter(|code| (200..600).contains(code));
                valid.and_then(|code| StatusCode::from_u16(code).ok()).unwrap_or_else(|| {
                    report.warn(
                        "unknown-value",
                        &status.at,
                        format_args!("{} is not an HTTP status, so 500 is sent", status.value),
                        "write 200 to 599",
                    );
                    StatusCode::INTERNAL_SERVER_ERROR
                })
            });
        let content_type = degrade.content_type.given().and_then(|kind| value(kind, &kind.at, report));
        Self {
            status,
            content_type: content_type.unwrap_or(HeaderValue::from_static("application/json")),
            attributes,
            body: Bytes::copy_from_slice(degrade.body.text().as_bytes()),
        }
    }
}
