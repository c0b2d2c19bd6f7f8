//! One limiter and one breaker by themselves, for the benchmarks. Not part of the public API.

use crate::governance::Governance;
use crate::state::breaker::{Ejection, Outcome};

/// Decides by this service's first rate limit, reading the clock as a request does.
pub fn limiter(governance: &Governance) -> Option<impl Fn() -> bool + Sync + use<>> {
    let view = governance.0.runtime.store.view.load();
    let (limiter, clock) =
        (view.served.limits().find_map(|limits| limits.rates.first())?.clone(), view.settings.clock);
    Some(move || limiter.reserve(clock.now(), 0).is_ok())
}

/// Asks a service's first breaker and records a success. The time is given, as the client stack gives
/// the time that it has read for the deadline and the metrics.
pub fn breaker(governance: &Governance, service: &str) -> Option<impl Fn() -> bool + Sync + use<>> {
    let view = governance.0.runtime.store.view.load();
    let target = view.snapshot.target(service)?;
    let (settings, breaker) = (
        target.service.effective_policies.first()?.breakers.first()?.settings,
        target.state.effective_policies.first()?.breakers.first()?.shared.clone(),
    );
    Some(move || {
        let ticket = breaker.admit(&settings, 0, fastrand::f64);
        ticket
            .map(|ticket| {
                breaker
                    .record(ticket, Outcome { failed: false, took: 0 }, &settings, 0, || Ejection::UNCAPPED)
            })
            .is_ok()
    })
}
