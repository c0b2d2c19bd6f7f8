//! The part of the report that has rates: the last minutes of each service, and where attempts go.

use std::collections::BTreeMap;

use liveway_policy::lane::Lanes;
use serde_json::{Value as Json, json};

use super::place::{Place, has_open_breaker};
use crate::runtime::callee::Target;
use crate::state::breaker::Phase;
use crate::telemetry::breaker_censuses;
use crate::telemetry::history::{History, INSTANCE_INTERVALS, INTERVAL, Sample, Series, ServiceHistory};

const MILLIS_PER_SECOND: f64 = 1_000.0;

/// `targets` are all the services. Only those that have a history are reported.
pub(super) fn traffic(history: &History, targets: &[&Target], lanes: &Lanes) -> Json {
    let called =
        targets.iter().filter_map(|&target| Some((target, history.services.get(&target.service.name)?)));
    json!({
        "sampleSeconds": INTERVAL.as_secs(),
        "flowSeconds": INTERVAL.as_secs() * INSTANCE_INTERVALS as u64,
        "served": series(&history.served),
        "services": Json::from_iter(called.map(|(target, history)| service(target, history, lanes))),
    })
}

fn service(target: &Target, history: &ServiceHistory, lanes: &Lanes) -> Json {
    let counts = breaker_censuses(target).into_iter().flat_map(|census| census.counts());
    let open_breakers: u64 =
        counts.filter(|&(phase, _)| phase != Phase::Closed).map(|(_, count)| count).sum();
    json!({
        "name": target.service.name.as_str(),
        "openBreakers": open_breakers,
        "calls": series(&history.calls),
        "flows": flows(target, history, lanes),
    })
}

/// A list for each quantity, with the oldest sample first.
fn series(series: &Series) -> Json {
    let list = |value: fn(&Sample) -> Option<f64>| {
        Json::from_iter(series.samples.iter().map(|sample| value(sample).map(rounded)))
    };
    json!({
        "requests": list(|sample| Some(sample.requests)),
        "errors": list(|sample| Some(sample.errors)),
        "refusals": list(|sample| Some(sample.refusals)),
        "medianMs": list(|sample| Some(sample.median? * MILLIS_PER_SECOND)),
        "p99Ms": list(|sample| Some(sample.p99? * MILLIS_PER_SECOND)),
    })
}

/// The attempts that go to a service's instances in one place, per second.
#[derive(Default)]
struct Flow {
    attempts: f64,
    failures: f64,
    /// How many of those instances have a breaker that is not closed.
    open_breakers: u32,
}

/// A flow for each place that has an instance, even if nothing goes there.
fn flows(target: &Target, history: &ServiceHistory, lanes: &Lanes) -> Json {
    let mut flows = BTreeMap::<Place<'_>, Flow>::new();
    for (member, state) in target.pool.members.iter().zip(&target.state.instances) {
        let rates = history.rates_of(member.instance.address());
        let flow = flows.entry(Place::of(member, lanes)).or_default();
        flow.attempts += rates.attempts;
        flow.failures += rates.failures;
        flow.open_breakers += u32::from(has_open_breaker(state, target));
    }

    let as_json = |(place, flow): (Place<'_>, Flow)| {
        json!({
            "unit": place.unit,
            "cell": place.cell,
            "lane": place.lane,
            "attempts": rounded(flow.attempts),
            "failures": rounded(flow.failures),
            "openBreakers": flow.open_breakers,
        })
    };
    flows.into_iter().map(as_json).collect()
}

/// To three decimals, which keeps the report short.
fn rounded(value: f64) -> f64 {
    (value * 1_000.0).round() / 1_000.0
}
