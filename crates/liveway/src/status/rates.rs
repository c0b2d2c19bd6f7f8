//! The part of the report that has rates: the last minutes of each service, and where attempts go.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use liveway_policy::lane::Lanes;
use serde_json::{Value as Json, json};

use super::instance::{Position, has_open_breaker};
use crate::runtime::callee::Target;
use crate::state::breaker::Phase;
use crate::telemetry::breaker_censuses;
use crate::telemetry::history::{History, INSTANCE_INTERVALS, INTERVAL, Sample, Series, ServiceHistory};

const MILLIS_PER_SECOND: f32 = 1_000.0;
/// Of more called services, those with an open breaker and then the busiest are reported.
const MAX_SERVICES: usize = 100;

/// A service that has been called.
struct CalledService<'a> {
    target: &'a Target,
    history: &'a ServiceHistory,
    /// How many of its breakers are open or half open.
    open_breakers: u64,
    /// The sum of its samples, by which services are compared.
    load: u64,
}

/// `targets` are all the services, in the order of their names.
pub(super) fn rates(history: &History, targets: &[&Target], lanes: &Lanes) -> Json {
    let mut called = Vec::from_iter(targets.iter().filter_map(|target| CalledService::new(target, history)));
    let called_count = called.len();
    called.sort_by_key(|service| Reverse((service.open_breakers > 0, service.load)));
    called.truncate(MAX_SERVICES);
    called.sort_by_key(|service| &service.target.service.name);

    json!({
        "sampleSeconds": INTERVAL.as_secs(),
        "flowSeconds": INTERVAL.as_secs() * INSTANCE_INTERVALS as u64,
        "served": series(&history.served),
        "calledCount": called_count,
        "services": Json::from_iter(called.iter().map(|service| service.to_json(lanes))),
    })
}

impl<'a> CalledService<'a> {
    fn new(target: &'a Target, history: &'a History) -> Option<Self> {
        let history = history.services.get(&target.service.name)?;
        let counts = breaker_censuses(target).into_iter().flat_map(|census| census.counts());
        let open_breakers = counts.filter(|&(phase, _)| phase != Phase::Closed).map(|(_, count)| count).sum();
        let load = history.calls.samples.iter().map(|sample| sample.requests.ceil() as u64).sum();
        Some(Self { target, history, open_breakers, load })
    }

    fn to_json(&self, lanes: &Lanes) -> Json {
        json!({
            "name": self.target.service.name.as_str(),
            "openBreakers": self.open_breakers,
            "calls": series(&self.history.calls),
            "flows": flows(self.target, self.history, lanes),
        })
    }
}

/// A list for each quantity, with the oldest sample first.
fn series(series: &Series) -> Json {
    let list = |value: fn(&Sample) -> Option<f32>| {
        Json::from_iter(series.samples.iter().map(|sample| value(sample).map(f64::from).map(rounded)))
    };
    json!({
        "requests": list(|sample| Some(sample.requests)),
        "errors": list(|sample| Some(sample.errors)),
        "refusals": list(|sample| Some(sample.refusals)),
        "cancellations": list(|sample| Some(sample.cancellations)),
        "medianMs": list(|sample| Some(sample.median? * MILLIS_PER_SECOND)),
        "p99Ms": list(|sample| Some(sample.p99? * MILLIS_PER_SECOND)),
    })
}

/// The attempts that go to a service's instances in one unit, cell and lane, per second.
#[derive(Default)]
struct Flow {
    attempts: f64,
    failures: f64,
    /// How many of those instances have a breaker that is not closed.
    open_breakers: u32,
}

/// A flow for each position that has an instance, even if nothing goes there.
fn flows(target: &Target, history: &ServiceHistory, lanes: &Lanes) -> Json {
    let mut flows = BTreeMap::<Position<'_>, Flow>::new();
    for (member, state) in target.pool.members.iter().zip(target.state.instances.iter()) {
        let rates = history.rates_of(member.instance.address());
        let flow = flows.entry(Position::of(member, lanes)).or_default();
        flow.attempts += rates.attempts;
        flow.failures += rates.failures;
        flow.open_breakers += u32::from(has_open_breaker(state, target));
    }

    let as_json = |(position, flow): (Position<'_>, Flow)| {
        json!({
            "unit": position.unit,
            "cell": position.cell,
            "lane": position.lane,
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
