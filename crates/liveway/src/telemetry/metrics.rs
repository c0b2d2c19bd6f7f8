//! The counters and gauges, and how each is read from a view. Each exporter has the latency histogram in a
//! form of its own.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::breakers::breaker_censuses;
use crate::runtime::callee::Target;
use crate::runtime::counters::{Side, Traffic};
use crate::runtime::view::View;

/// A label's name and value.
pub(super) type Label<'a> = (&'static str, &'a str);

/// Takes the labels and the value of one series.
pub(super) type Emit<'a> = &'a mut dyn FnMut(&[Label<'_>], u64);

/// One metric, which may have many series.
pub(super) struct Metric {
    /// The name in OpenTelemetry. Prometheus writes `_` for `.`, and `_total` after a counter.
    pub(super) name: &'static str,
    pub(super) description: &'static str,
    pub(super) kind: Kind,
    /// Emits each series with its value at this moment.
    pub(super) read: fn(&View, Emit<'_>),
}

/// Whether a metric only grows, or can also fall.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    Counter,
    Gauge,
}

pub(super) const METRICS: &[Metric] = &[
    Metric {
        name: "liveway.requests",
        description: "Requests served and calls made, by outcome.",
        kind: Kind::Counter,
        read: requests,
    },
    Metric {
        name: "liveway.refusals",
        description: "Requests and calls that Liveway answered itself, by reason.",
        kind: Kind::Counter,
        read: refusals,
    },
    Metric {
        name: "liveway.retries",
        description: "Attempts after the first, but for hedges.",
        kind: Kind::Counter,
        read: |view, emit| by_called_service(view, emit, |traffic| &traffic.retries),
    },
    Metric {
        name: "liveway.hedges",
        description: "Attempts that were made beside a slow one.",
        kind: Kind::Counter,
        read: |view, emit| by_called_service(view, emit, |traffic| &traffic.hedges),
    },
    Metric {
        name: "liveway.hedges_won",
        description: "Hedges whose response the caller got.",
        kind: Kind::Counter,
        read: |view, emit| by_called_service(view, emit, |traffic| &traffic.hedges_won),
    },
    Metric {
        name: "liveway.held_calls",
        description: "Calls that were put on hold during a shift.",
        kind: Kind::Counter,
        read: |view, emit| by_called_service(view, emit, |traffic| &traffic.held),
    },
    Metric {
        name: "liveway.calls_on_hold",
        description: "Calls that are on hold now.",
        kind: Kind::Gauge,
        read: |view, emit| emit(&[], view.settings.hold_room.calls() as u64),
    },
    Metric {
        name: "liveway.cross_unit_calls",
        description: "Attempts sent to another unit.",
        kind: Kind::Counter,
        read: |view, emit| by_called_service(view, emit, |traffic| &traffic.cross_unit),
    },
    Metric {
        name: "liveway.lane_fallbacks",
        description: "Attempts whose lane had no instance.",
        kind: Kind::Counter,
        read: |view, emit| by_called_service(view, emit, |traffic| &traffic.lane_fallbacks),
    },
    Metric {
        name: "liveway.failed_reloads",
        description: "Changes of a source that were not taken up.",
        kind: Kind::Counter,
        read: |view, emit| emit(&[], view.settings.counters.failed_reloads.load(Relaxed)),
    },
    Metric {
        name: "liveway.failing_sources",
        description: "Sources whose latest state is not in force.",
        kind: Kind::Gauge,
        read: |view, emit| emit(&[], view.settings.counters.failing_sources.load(Relaxed)),
    },
    Metric {
        name: "liveway.redis_fallbacks",
        description: "Decisions of a Redis limit that were made locally.",
        kind: Kind::Counter,
        read: |view, emit| emit(&[], view.settings.counters.redis_fallbacks.load(Relaxed)),
    },
    Metric {
        name: "liveway.access_log.dropped_lines",
        description: "Lines of the access log that could not be written.",
        kind: Kind::Counter,
        read: |view, emit| emit(&[], view.settings.counters.access_log.dropped()),
    },
    Metric {
        name: "liveway.snapshot_version",
        description: "Grows with each change that takes effect.",
        kind: Kind::Gauge,
        read: |view, emit| emit(&[], view.version),
    },
    Metric {
        name: "liveway.attempts_in_flight",
        description: "Attempts whose response has not ended.",
        kind: Kind::Gauge,
        read: attempts_in_flight,
    },
    Metric {
        name: "liveway.health_checks",
        description: "Health checks of instances, by outcome.",
        kind: Kind::Counter,
        read: health_checks,
    },
    Metric {
        name: "liveway.unhealthy_instances",
        description: "Instances that fail their health checks.",
        kind: Kind::Gauge,
        read: unhealthy_instances,
    },
    Metric {
        name: "liveway.permits_in_use",
        description: "Requests that hold a permit of a concurrency limit.",
        kind: Kind::Gauge,
        read: permits_in_use,
    },
    Metric {
        name: "liveway.adaptive_limit",
        description: "The requests that an adaptive concurrency limit now lets run at once.",
        kind: Kind::Gauge,
        read: adaptive_limits,
    },
    Metric {
        name: "liveway.cpu_usage_percent",
        description: "The CPU in use, of what this process may have. It is measured while there is a load limit.",
        kind: Kind::Gauge,
        read: |view, emit| if_measured(view.provided_services.load().cpu_percent, emit),
    },
    Metric {
        name: "liveway.load_average",
        description: "The machine's load average, rounded down. It is measured while there is a load limit.",
        kind: Kind::Gauge,
        read: |view, emit| if_measured(view.provided_services.load().average, emit),
    },
    Metric {
        name: "liveway.limit_keys",
        description: "Keys that a limit with `per` remembers, up to its `maxKeys`.",
        kind: Kind::Gauge,
        read: limit_keys,
    },
    Metric {
        name: "liveway.breakers",
        description: "Circuit breakers in each state.",
        kind: Kind::Gauge,
        read: breakers,
    },
];

fn requests(view: &View, emit: Emit<'_>) {
    for LabelledTraffic { side, service, traffic } in all_traffic(view) {
        for (outcome, count) in traffic.outcomes() {
            emit(&[side, service, ("outcome", outcome.as_str())], count);
        }
    }
}

/// Only the reasons that have occurred have a series.
fn refusals(view: &View, emit: Emit<'_>) {
    for LabelledTraffic { side, service, traffic } in all_traffic(view) {
        for (reason, count) in traffic.refusals() {
            if count > 0 {
                emit(&[side, service, ("reason", reason.as_str())], count);
            }
        }
    }
}

/// Emits one counter of each called service's traffic.
fn by_called_service(view: &View, emit: Emit<'_>, counter: fn(&Traffic) -> &AtomicU64) {
    for target in called_targets(view) {
        emit(&[("service", &target.service.name)], counter(&target.state.traffic).load(Relaxed));
    }
}

fn attempts_in_flight(view: &View, emit: Emit<'_>) {
    for target in called_targets(view) {
        let in_flight =
            target.state.instances.iter().map(|instance| u64::from(instance.in_flight.load(Relaxed)));
        emit(&[("service", &target.service.name)], in_flight.sum());
    }
}

fn health_checks(view: &View, emit: Emit<'_>) {
    for target in called_targets(view).filter(|target| target.service.has_health_checks()) {
        let traffic = &target.state.traffic;
        for (outcome, count) in [("ok", &traffic.passed_checks), ("error", &traffic.failed_checks)] {
            emit(&[("service", &target.service.name), ("outcome", outcome)], count.load(Relaxed));
        }
    }
}

fn unhealthy_instances(view: &View, emit: Emit<'_>) {
    for target in called_targets(view).filter(|target| target.service.has_health_checks()) {
        let failing = target.state.instances.iter().filter(|instance| instance.fails_checks());
        emit(&[("service", &target.service.name)], failing.count() as u64);
    }
}

fn permits_in_use(view: &View, emit: Emit<'_>) {
    for limiter in view.provided_services.concurrency_limiters() {
        emit(&[("limit", &limiter.key)], limiter.usage().in_use.into());
    }
}

fn adaptive_limits(view: &View, emit: Emit<'_>) {
    for limiter in view.provided_services.concurrency_limiters() {
        if let Some(adaptive) = &limiter.adaptive {
            emit(&[("limit", &limiter.key)], adaptive.usage().limit.into());
        }
    }
}

fn if_measured(measure: Option<f64>, emit: Emit<'_>) {
    if let Some(measure) = measure {
        emit(&[], measure as u64);
    }
}

fn limit_keys(view: &View, emit: Emit<'_>) {
    for limiter in view.provided_services.rate_limiters() {
        if let Some(table) = &limiter.by_key {
            emit(&[("limit", &limiter.key), ("kind", "rate")], table.key_count() as u64);
        }
    }
    for limiter in view.provided_services.concurrency_limiters() {
        if let Some(table) = &limiter.by_key {
            emit(&[("limit", &limiter.key), ("kind", "concurrency")], table.key_count() as u64);
        }
    }
}

fn breakers(view: &View, emit: Emit<'_>) {
    for census in called_targets(view).flat_map(breaker_censuses) {
        for (phase, count) in census.counts() {
            emit(&[("breaker", census.key), ("state", phase.as_str())], count);
        }
    }
}

/// The counters of one side of one service, with the two labels that all their series have.
pub(super) struct LabelledTraffic<'a> {
    pub(super) side: Label<'a>,
    pub(super) service: Label<'a>,
    pub(super) traffic: &'a Traffic,
}

impl<'a> LabelledTraffic<'a> {
    fn new(side: Side, service: &'a str, traffic: &'a Traffic) -> Self {
        Self { side: ("side", side.as_str()), service: ("service", service), traffic }
    }
}

/// The requests that this process serves, and then its calls to each service.
pub(super) fn all_traffic(view: &View) -> impl Iterator<Item = LabelledTraffic<'_>> {
    let served = LabelledTraffic::new(Side::Server, &view.settings.name, &view.settings.counters.served);
    let calls = called_targets(view)
        .map(|target| LabelledTraffic::new(Side::Client, &target.service.name, &target.state.traffic));
    std::iter::once(served).chain(calls)
}

/// The services that this process has called. The others have no series.
pub(super) fn called_targets(view: &View) -> impl Iterator<Item = &Target> {
    view.snapshot.targets().map(Arc::as_ref).filter(|target| has_been_called(target))
}

/// Whether a call to the service has ended, or an attempt has begun.
fn has_been_called(target: &Target) -> bool {
    target.state.traffic.outcomes().any(|(_, count)| count > 0)
        || target.state.instances.iter().any(|instance| instance.attempts.load(Relaxed) > 0)
}
