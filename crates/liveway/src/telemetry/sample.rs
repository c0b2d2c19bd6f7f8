//! The metrics, and their values at this moment.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use liveway_policy::Reason;
use liveway_policy::service::Level;

use crate::runtime::counters::Traffic;
use crate::runtime::view::{Target, View};
use crate::state::concurrency::ConcurrencyLimiter;
use crate::state::rate_limit::Limiter;

/// Takes the labels and the value of one series.
pub(super) type Emit<'a> = &'a mut dyn FnMut(&[(&'static str, &str)], u64);

pub(super) struct Metric {
    /// Prometheus writes `_` for `.`, and `_total` after a counter.
    pub(super) name: &'static str,
    pub(super) about: &'static str,
    pub(super) is_counter: bool,
    pub(super) read: fn(&View, Emit<'_>),
}

const fn counter(name: &'static str, about: &'static str, read: fn(&View, Emit<'_>)) -> Metric {
    Metric { name, about, is_counter: true, read }
}

const fn gauge(name: &'static str, about: &'static str, read: fn(&View, Emit<'_>)) -> Metric {
    Metric { name, about, is_counter: false, read }
}

pub(super) const METRICS: &[Metric] = &[
    counter("liveway.requests", "Requests served and calls made, by outcome.", |view, emit| {
        for (side, service, traffic) in all_traffic(view) {
            traffic.outcomes().for_each(|(outcome, count)| {
                emit(&[("side", side), ("service", service), ("outcome", outcome)], count)
            });
        }
    }),
    counter(
        "liveway.refusals",
        "Requests and calls that Liveway answered itself, by reason.",
        |view, emit| {
            for (side, service, traffic) in all_traffic(view) {
                let counts = Reason::ALL
                    .iter()
                    .zip(&traffic.refusals)
                    .map(|(reason, count)| (reason.as_str(), count.load(Relaxed)));
                counts.filter(|(_, count)| *count > 0).for_each(|(reason, count)| {
                    emit(&[("side", side), ("service", service), ("reason", reason)], count)
                });
            }
        },
    ),
    counter("liveway.retries", "Attempts after the first.", |view, emit| {
        of_calls(view, emit, |calls| &calls.retries)
    }),
    counter("liveway.cross_unit_calls", "Attempts sent to another unit.", |view, emit| {
        of_calls(view, emit, |calls| &calls.cross_unit)
    }),
    counter("liveway.lane_fallbacks", "Attempts whose lane had no instance.", |view, emit| {
        of_calls(view, emit, |calls| &calls.lane_fallbacks)
    }),
    counter("liveway.failed_reloads", "Changes of a source that were not taken up.", |view, emit| {
        emit(&[], view.settings.counters.failed_reloads.load(Relaxed));
    }),
    counter("liveway.redis_fallbacks", "Decisions of a Redis limit that were made locally.", |view, emit| {
        emit(&[], view.settings.counters.redis_fallbacks.load(Relaxed));
    }),
    gauge("liveway.snapshot_version", "Grows with each change that takes effect.", |view, emit| {
        emit(&[], view.version)
    }),
    gauge("liveway.attempts_in_flight", "Attempts whose response has not ended.", |view, emit| {
        for target in called(view) {
            emit(
                &[("service", &target.service.name)],
                target.state.instances.iter().map(|peer| u64::from(peer.in_flight.load(Relaxed))).sum(),
            );
        }
    }),
    gauge("liveway.permits_in_use", "Requests that hold a permit of a concurrency limit.", |view, emit| {
        distinct_limits(view).1.for_each(|gate| emit(&[("limit", &gate.key)], gate.usage().1.into()));
    }),
    gauge("liveway.breakers", "Circuit breakers in each state.", |view, emit| {
        for (key, phases) in called(view).flat_map(breaker_phases) {
            phases.into_iter().for_each(|(state, count)| emit(&[("breaker", key), ("state", state)], count));
        }
    }),
];

/// Only the services that this process has called have series.
fn called(view: &View) -> impl Iterator<Item = &Target> {
    let is_called = |target: &&Target| {
        target.state.traffic.outcomes().any(|(_, count)| count > 0)
            || target.state.instances.iter().any(|peer| peer.attempts.load(Relaxed) > 0)
    };
    view.snapshot.targets().map(|target| &**target).filter(is_called)
}

pub(super) fn all_traffic(view: &View) -> impl Iterator<Item = (&'static str, &str, &Traffic)> {
    let calls = called(view).map(|target| ("client", target.service.name.as_str(), &*target.state.traffic));
    [("server", view.settings.name.as_str(), &*view.settings.counters.served)].into_iter().chain(calls)
}

fn of_calls(view: &View, emit: Emit<'_>, count: fn(&Traffic) -> &AtomicU64) {
    called(view).for_each(|target| {
        emit(&[("service", &target.service.name)], count(&target.state.traffic).load(Relaxed))
    });
}

/// The server stack's limiters and gates, each once.
pub(crate) fn distinct_limits(
    view: &View,
) -> (impl Iterator<Item = &Arc<Limiter>>, impl Iterator<Item = &Arc<ConcurrencyLimiter>>) {
    let rates: BTreeMap<_, _> = view
        .served
        .limits()
        .flat_map(|limits| &limits.rates)
        .map(|limiter| (&limiter.key, limiter))
        .collect();
    let gates: BTreeMap<_, _> =
        view.served.limits().flat_map(|limits| &limits.gates).map(|gate| (&gate.key, gate)).collect();
    (rates.into_values(), gates.into_values())
}

/// For each breaker policy of a service, how many of its breakers are in each state.
pub(crate) fn breaker_phases(target: &Target) -> impl Iterator<Item = (&str, [(&'static str, u64); 3])> {
    let effective_policies =
        target.service.effective_policies.iter().zip(target.state.effective_policies.iter());
    effective_policies.flat_map(|(effective, state)| effective.breakers.iter().zip(&state.breakers)).map(
        |(policy, family)| {
            let phases = match family.level {
                _ if policy.force_open => vec!["open"],
                Level::Service => vec![family.shared.phase()],
                Level::Api => family.api_phases(),
                Level::Instance => target
                    .state
                    .instances
                    .iter()
                    .filter_map(|peer| Some(peer.known_breaker(family)?.phase()))
                    .collect(),
            };
            (
                &*family.key,
                ["closed", "open", "half_open"]
                    .map(|phase| (phase, phases.iter().filter(|own| **own == phase).count() as u64)),
            )
        },
    )
}
