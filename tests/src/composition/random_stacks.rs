//! Any stack of client layers has the outcome of one layer with the same steps.

use std::collections::BTreeSet;

use liveway::layer::*;
use liveway::{ClientLayer, Context, Governance};
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use tower::ServiceExt;

use super::stacking::{Foreign, Hosts, Stack, boxed, under};
use crate::rig::*;

#[derive(Clone, Copy, Debug)]
enum Step {
    Failover,
    Breaker,
    CallLimit,
    Unit,
    TagRoute,
    Lane,
    Balance,
    Fault,
    Propagate,
    Credential,
    HealthCheck,
}

impl Step {
    const ALL: [Self; 11] = [
        Self::Failover,
        Self::Breaker,
        Self::CallLimit,
        Self::Unit,
        Self::TagRoute,
        Self::Lane,
        Self::Balance,
        Self::Fault,
        Self::Propagate,
        Self::Credential,
        Self::HealthCheck,
    ];

    fn layer(self, governance: &Governance) -> ClientLayer {
        match self {
            Self::Failover => FailoverLayer::new(governance).into(),
            Self::Breaker => BreakerLayer::new(governance).into(),
            Self::CallLimit => CallLimitLayer::new(governance).into(),
            Self::Unit => UnitLayer::new(governance).into(),
            Self::TagRoute => TagRouteLayer::new(governance).into(),
            Self::Lane => LaneLayer::new(governance).into(),
            Self::Balance => BalanceLayer::new(governance).into(),
            Self::Fault => FaultLayer::new(governance).into(),
            Self::Credential => CredentialLayer::new(governance).into(),
            Self::HealthCheck => HealthCheckLayer::new(governance).into(),
            Self::Propagate => PropagateLayer::new(governance).into(),
        }
    }
}

/// What stands between a step and the next one inwards.
#[derive(Clone, Copy, Debug)]
enum Link {
    And,
    Stacked,
    Foreign(Foreign),
}

/// The steps from the outermost to the innermost.
type Layout = Vec<(Step, Link)>;

fn layouts() -> impl Strategy<Value = Layout> {
    let steps = subsequence(Step::ALL.to_vec(), 1..=Step::ALL.len()).prop_shuffle();
    let link =
        prop_oneof![Just(Link::And), Just(Link::Stacked), select(&Foreign::ALL[..]).prop_map(Link::Foreign)];
    (steps, prop::collection::vec(link, Step::ALL.len()))
        .prop_map(|(steps, links)| steps.into_iter().zip(links).collect())
}

fn build(layout: &[(Step, Link)], rig: &Rig, hosts: &Hosts) -> Stack {
    let mut stack = boxed(rig.backend.clone());
    let mut group: Option<ClientLayer> = None;
    for &(step, link) in layout.iter().rev() {
        if !matches!(link, Link::And)
            && let Some(group) = group.take()
        {
            stack = under(group, stack);
        }
        if let Link::Foreign(foreign) = link {
            stack = foreign.around(stack, hosts);
        }
        let layer = step.layer(&rig.governance);
        group = Some(group.map_or(layer.clone(), |inner| layer.and(inner)));
    }
    under(group.unwrap(), stack)
}

const POLICY: &str = "
    livePolicy: {unitPolicy: UNIT, cellPolicy: ANY}, loadBalancePolicy: {BALANCE},
    clusterPolicy: {type: MODE, retryPolicy: {retry: 2, interval: 10, timeout: 700, attemptTimeout: 300, errorCodes: [500, 14]}},
    routePolicies: [{tagRules: [{destinations: [
        {weight: 80, conditions: [{key: version, values: [v2]}]}, {weight: 20, conditions: [{key: version, values: [v1]}]}]}]}],
    circuitBreakPolicies: [
        {name: each, errorCodes: [500, 14], minCallsThreshold: 2, waitDurationInOpenState: 1},
        {name: all, level: SERVICE, errorCodes: [500, 14], minCallsThreshold: 8, waitDurationInOpenState: 1}],
    rateLimitPolicies: [{maxWaitMs: 150, slidingWindows: [{threshold: 4}]}],
    faultInjectionPolicies: [
        {name: slow, type: delay, delayTimeMs: 50, percent: 20}, {name: teapot, type: error, errorCode: 418, percent: 10}]";
const FLEET: &str = "
    well@east-a,version=v2 failing@east-a,version=v2 old@east-a,version=v1 beta@east-a+beta,version=v2
    well2@west-a,version=v2 refusing@west-a,version=v2 slow@west-a,version=v2 resetting@west-a,version=v1";
const CALLS: usize = 30;

/// A policy in which every step has something to do.
fn policies() -> impl Strategy<Value = String> {
    let balance =
        select(&["policyType: ROUND_ROBIN", "policyType: LEAST_ACTIVE", "stickyType: PREFERRED"][..]);
    let mode = select(&["failover", "failover", "failsafe"][..]);
    (balance, mode)
        .prop_map(|(balance, mode)| service(&POLICY.replace("BALANCE", balance).replace("MODE", mode)))
}

fn behaviour(seen: &Seen) -> Act {
    let is_grpc = !seen.header("content-type").is_empty();
    match seen.host.as_str() {
        "failing" if is_grpc => Act::Answer(grpc_response("14")),
        "failing" => Act::Status(500),
        "refusing" => Act::Refuse,
        "resetting" => Act::Reset,
        "slow" => Act::Name.after(5_000),
        _ if is_grpc => Act::Answer(grpc_response("0")),
        _ => Act::Name.after(20),
    }
}

/// All that the caller, the instances and the metrics see of some calls through a stack.
async fn observe(layout: &[(Step, Link)], policy: &str, seed: u64, warm_up: bool) -> Vec<String> {
    let warm = "{instances: [{service: warm, address: 'warm:80'}]}";
    let rig = Rig::of(builder("caller", &[SPACE, LANES, policy, warm], FLEET).limit_calls(true)).await;
    rig.script(behaviour);
    let hosts = Hosts::default();
    let client = build(layout, &rig, &hosts);
    if warm_up {
        assert_eq!(ask(&client, "http://warm/", &[]).await, "warm");
        rig.seen();
        hosts.take();
    }

    fastrand::seed(seed);
    let mut choices = fastrand::Rng::with_seed(seed);
    let mut observed = Vec::new();
    for _ in 0..CALLS {
        let user = choices.choice(["alice", "bob", "bob", ""]).unwrap();
        let lane = choices.choice(["", "beta"]).unwrap();
        let line = choices.choice(["/", "/", "POST /", PLACE]).unwrap();
        let call = client.clone().oneshot(request(line, &[]));
        observed.push(match Context::new().with_user(user).with_lane(lane).scope(call).await {
            Ok(response) => format!("{:?}", Reply::of(response).await),
            Err(error) => error.to_string(),
        });

        let sent = rig.seen();
        for host in hosts.take() {
            assert!(
                host == "svc" || sent.iter().any(|seen| seen.host == host),
                "{host} was seen and not called"
            );
        }
        observed.extend(
            sent.iter().map(|seen| format!("{} at {:?} with {:?}", seen.host, seen.at, seen.headers)),
        );
    }
    let metrics = rig.governance.metrics();
    observed.extend(BTreeSet::from_iter(metrics.lines().map(str::to_owned)));
    observed
}

fn in_paused_time<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(work)
}

proptest! {
    #![proptest_config(ProptestConfig { max_shrink_iters: 100, ..seeded(200) })]

    #[test]
    fn any_subset_order_and_grouping_acts_as_one_layer(layout in layouts(), policy in policies(), seed: u64) {
        // Behind such a layer, the first call draws its instance in another way. `client_layers` tests that call.
        let hides_the_inside = |(_, link): &(Step, Link)| matches!(link, Link::Foreign(foreign) if !foreign.passes_readiness_on());
        let warm_up = layout.iter().any(hides_the_inside);
        let joined: Layout = layout.iter().map(|&(step, _)| (step, Link::And)).collect();

        let expected = in_paused_time(observe(&joined, &policy, seed, warm_up));
        let observed = in_paused_time(observe(&layout, &policy, seed, warm_up));
        for (observed, expected) in observed.iter().zip(&expected) {
            prop_assert_eq!(observed, expected);
        }
        prop_assert_eq!(observed.len(), expected.len());
    }
}
