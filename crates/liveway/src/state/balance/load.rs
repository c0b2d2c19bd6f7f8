//! The balancers that compare instances by how busy or how fast they are.

use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use liveway_policy::draw::Draw;
use liveway_policy::service::Balancer;
use smallvec::SmallVec;

use super::instance::InstanceState;
use crate::clock::Nanos;

/// How many instances are compared, unless `maxCandidates` says otherwise.
pub(super) const DEFAULT_SAMPLE_SIZE: usize = 8;
pub(super) const MAX_SAMPLE_SIZE: usize = 1_024;
/// A draw takes whole numbers, so shares are multiplied by this before they are rounded.
const SHARE_SCALE: f64 = 65_536.0;

/// One value for each instance in a sample. A sample of the default size needs no allocation.
pub(super) type Sample<T> = SmallVec<[T; DEFAULT_SAMPLE_SIZE]>;

/// An instance in a sample.
pub(super) struct Contender<'a> {
    /// The instance's position in the pool.
    pub(super) member: usize,
    pub(super) weight: f64,
    pub(super) is_warming: bool,
    pub(super) state: &'a InstanceState,
}

/// Draws a member from the sample.
///
/// `WeightedResponse` gives each contender a share of its weight over its cost. The other balancers draw by
/// weight among the contenders with the lowest cost.
pub(super) fn choose(
    balancer: Balancer,
    contenders: &mut Sample<Contender<'_>>,
    now: Nanos,
    random: &mut Rng,
) -> Option<usize> {
    drop_weightless(contenders);
    if let Some(member) = draw_warming(contenders, now, random) {
        return Some(member);
    }

    // An instance that has not been measured lately is taken to be as fast as the fastest.
    let fastest = contenders.iter().filter_map(|contender| contender.state.latency(now)).min().unwrap_or(1);
    let costs: Sample<f64> =
        contenders.iter().map(|contender| cost(balancer, contender.state, fastest, now)).collect();
    let lowest_cost = costs.iter().copied().fold(f64::INFINITY, f64::min);

    let mut shares = Sample::<u64>::with_capacity(costs.len());
    for (contender, &cost) in contenders.iter().zip(&costs) {
        let takes_part = balancer == Balancer::WeightedResponse || cost == lowest_cost;
        let share = if takes_part { contender.weight * lowest_cost / cost } else { 0.0 };
        shares.push((share * SHARE_SCALE).ceil() as u64);
    }
    contenders.get(random.pick(&shares)).map(|contender| contender.member)
}

/// Gives the contenders that are warming up their share by weight. If the draw does not fall on one, they are
/// removed.
///
/// They must not be compared with the others, for a new instance is the least busy and would get every call.
fn draw_warming(contenders: &mut Sample<Contender<'_>>, now: Nanos, random: &mut Rng) -> Option<usize> {
    let warming = contenders.iter().filter(|contender| contender.is_warming).count();
    if warming == 0 || warming == contenders.len() {
        return None;
    }

    let share = |contender: &Contender<'_>| contender.weight / f64::from(contender.state.strikes(now) + 1);
    let shares: Sample<u64> =
        contenders.iter().map(|contender| (share(contender) * SHARE_SCALE).ceil() as u64).collect();
    let drawn = contenders.get(random.pick(&shares))?;
    if drawn.is_warming {
        return Some(drawn.member);
    }
    contenders.retain(|contender| !contender.is_warming);
    None
}

/// Removes the contenders whose weight is 0. If that would remove all of them, they count alike instead.
fn drop_weightless(contenders: &mut Sample<Contender<'_>>) {
    if contenders.iter().all(|contender| contender.weight == 0.0) {
        for contender in contenders {
            contender.weight = 1.0;
        }
    } else {
        contenders.retain(|contender| contender.weight > 0.0);
    }
}

/// What the balancer holds against sending one more attempt to the instance. It is always above 0.
fn cost(balancer: Balancer, instance: &InstanceState, default_latency: Nanos, now: Nanos) -> f64 {
    let active = f64::from(instance.in_flight.load(Relaxed)) + 1.0;
    let latency = instance.latency(now).unwrap_or(default_latency) as f64;
    let load = match balancer {
        Balancer::ShortestResponse => active * latency,
        Balancer::WeightedResponse => latency,
        _ => active,
    };
    load * f64::from(instance.strikes(now) + 1)
}
