//! Notes on limits and breakers that do less than they seem to.

use crate::diagnostic::Report;
use crate::duration::to_text;
use crate::service::{Algorithm, Breaker, ConcurrencyLimit, EffectivePolicy, Level, RateLimit};

pub(super) fn note_all(effective: &EffectivePolicy, instance_count: usize, report: &mut Report) {
    for limit in &effective.rate_limits {
        note_small_burst(limit, report);
    }
    for limit in &effective.concurrency_limits {
        note_unknown_kind(limit, report);
    }
    for breaker in &effective.breakers {
        note_breaker_that_cannot_open(breaker, instance_count as u32, report);
        note_streak_without_codes(breaker, report);
    }
}

/// By default a token bucket holds the permits of one second, however long its window is.
fn note_small_burst(limit: &RateLimit, report: &mut Report) {
    let Algorithm::TokenBucket { burst } = limit.algorithm else { return };
    if limit.is_burst_given {
        return;
    }

    for window in &limit.windows {
        let capacity = window.bucket_capacity(burst);
        if capacity < window.threshold.into() {
            let length = to_text(window.length);
            let message = format_args!("{} per {length} admits a burst of only {capacity}", window.threshold);
            let help = format_args!(
                "to admit them all at once, add `parameters: {{ maxBurstSeconds: {} }}`, or use the fixed windows of \
                 `realizeType: Resilience4j`",
                window.length.as_secs_f64()
            );
            report.note("small-burst", &limit.at, message, help);
        }
    }
}

fn note_unknown_kind(limit: &ConcurrencyLimit, report: &mut Report) {
    if let Some(kind) = &limit.unknown_kind {
        let message = format_args!("`{}` is not implemented, so the limit is fixed", kind.value);
        report.note("unknown-value", &kind.at, message, "write `Adaptive` or `Resilience4j`");
    }
}

fn note_breaker_that_cannot_open(breaker: &Breaker, instance_count: u32, report: &mut Report) {
    let counts_instances = breaker.level == Level::Instance && !breaker.force_open;
    if !counts_instances || instance_count == 0 || breaker.outlier_cap(instance_count) > 0 {
        return;
    }

    let instances = match instance_count {
        1 => "a sole instance".to_owned(),
        count => format!("only {count} instances"),
    };
    let message = format_args!("this INSTANCE breaker never opens: `outlierMaxPercent` spares {instances}");
    report.note("never-opens", &breaker.at, message, "set `level: SERVICE`, or `outlierMaxPercent: 100`");
}

/// Envoy's `consecutive_5xx` counts every 5xx, so its users do not expect to list them.
fn note_streak_without_codes(breaker: &Breaker, report: &mut Report) {
    if breaker.settings.consecutive_failures.is_some() && breaker.failure.is_empty() {
        let message = "only transport errors and timeouts count towards `consecutiveFailures`";
        report.note("no-error-codes", &breaker.at, message, "add `errorCodes: [500, 502, 503, 504]`");
    }
}
