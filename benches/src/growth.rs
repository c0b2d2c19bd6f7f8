//! How costs grow with the policy and the fleet.

use std::hint::black_box;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use liveway::{Context, Document, Governance, Location};
use liveway_policy::explain::Question;
use liveway_policy::load::load;
use tower::{Layer, ServiceExt};

use crate::measure::{Work, compare, median, megabytes, plain, runtime};
use crate::policy::{LANES, LIMITS, RESILIENCE, SPACE, UNIT, build, front, instances, service};
use crate::stacks::{self, calling, outgoing};

/// Calls through the whole client stack, for users drawn from `users`.
fn calls(space: &str, balancer: &str, count: usize, users: usize) -> Work {
    let policy =
        service("back", &[UNIT, RESILIENCE, &format!("loadBalancePolicy: {{policyType: {balancer}}}")]);
    let governance = build(
        front(&[space, LANES, &policy])
            .location(Location::new().unit("east").cell("east-a"))
            .instances(instances("back", count)),
    );
    let client = governance
        .client_layer()
        .layer(tower::service_fn(async |_| Ok::<_, std::io::Error>(stacks::Answer::default())));
    let for_anyone = move |mut request: stacks::Question| {
        request
            .extensions_mut()
            .insert(Context::new().with_user(format!("u{}", 1_000_000 + fastrand::usize(..users))));
        request
    };
    calling(client.map_request(for_anyone), &outgoing())
}

fn pinned(users: usize) -> Work {
    let allows = Vec::from_iter((0..users).map(|user| format!("u{}", 1_000_000 + user))).join(",");
    calls(
        &SPACE.replace(
            "          ranges: [{ from: 0,",
            &format!("          allows: [{allows}]\n          ranges: [{{ from: 0,"),
        ),
        "RANDOM",
        16,
        users,
    )
}

/// Look-ups of a thousand requests, spread over all the rules.
fn basic_rules(count: usize) -> Work {
    let rule = |n: usize| (format!("h{:05}.shop.test", n / 10), format!("/p{}", n % 10));
    let rules = Vec::from_iter(
        (0..count)
            .map(rule)
            .map(|(host, path)| format!("{{host_names: [{host}], paths: ['{path}*'], cluster_name: back}}")),
    );
    let policy = load(&[Document::new("shop.yaml", format!("basic_forward_rules: [{}]", rules.join(",")))])
        .unwrap()
        .policy;
    let question =
        |(host, path)| Question::new(&format!("http://{host}{path}/items/7"), "GET", [], None).unwrap();
    let (questions, next) =
        (Vec::from_iter((0..1_000).map(|_| question(rule(fastrand::usize(..count))))), AtomicUsize::new(0));
    plain(move || {
        let request = questions[next.fetch_add(1, Ordering::Relaxed) % 1_000].request();
        policy.forwarding.products[0].cluster(&request, &|| 0, &mut fastrand::Rng::with_seed(0)).is_some()
    })
}

/// So many services, each with a policy and ten instances, in JSON.
fn fleet(services: usize) -> [Document; 4] {
    let policy = r#"{"livePolicy": {"unitPolicy": "UNIT"}, "rateLimitPolicies": [{"name": "all", "slidingWindows": [{"threshold": 1000, "timeWindowInMs": 1000}]}],
        "clusterPolicy": {"type": "failover", "retryPolicy": {"retry": 2, "timeout": 1000, "methods": ["GET"], "errorCodes": [503]}},
        "circuitBreakPolicies": [{"name": "outliers", "errorCodes": [503]}]}"#;
    let policies = (0..services).map(|n| {
        format!(r#"{{"name": "s{n}", "groups": [{{"defaultGroup": true, "servicePolicy": {policy}}}]}}"#)
    });
    let listed = (0..services)
        .flat_map(|n| instances(&format!("s{n}"), 10))
        .map(|instance| instance.to_json().to_string());
    let [policies, listed] =
        [Vec::from_iter(policies), Vec::from_iter(listed)].map(|items| items.join(",\n"));
    let documents = [
        ("space.yaml", SPACE.into()),
        ("lanes.yaml", LANES.into()),
        ("services.json", format!("[{policies}]")),
        ("instances.json", format!(r#"{{"instances": [{listed}]}}"#)),
    ];
    documents.map(|(name, text): (_, String)| Document::new(name, text))
}

/// In a process of its own: prints the seconds to load a fleet's folder, the peak megabytes, and the
/// microseconds for one instance to join or leave.
pub fn load_once(folder: &str) {
    let started = Instant::now();
    let governance = build(Governance::builder("front").policy_dir(folder));
    let (seconds, peak) = (started.elapsed().as_secs_f64(), megabytes("self", "VmHWM"));
    let (joining, started) = (instances("s7", 11).split_off(10), Instant::now());
    (0..2_000).for_each(|n| governance.set_instances("s7", joining[..n % 2].to_vec()));
    println!("{seconds} {peak} {}", started.elapsed().as_secs_f64() * 1e6 / 2_000.0);
}

fn loading(services: usize) -> [f64; 3] {
    let folder = tempfile::tempdir().unwrap();
    fleet(services).iter().for_each(|document| {
        std::fs::write(folder.path().join(document.name()), document.content()).unwrap()
    });
    let run = |_| {
        let output = Command::new(std::env::current_exe().unwrap())
            .arg("load-once")
            .arg(folder.path())
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        Vec::from_iter(
            String::from_utf8(output.stdout)
                .unwrap()
                .split_whitespace()
                .map(|figure| figure.parse::<f64>().unwrap()),
        )
    };
    let runs = Vec::from_iter((0..5).map(run));
    std::array::from_fn(|index| median(runs.iter().map(|run| run[index]).collect()))
}

/// One instance joins a service of `count` others, changes its weight and leaves, again and again.
///
/// The others are listed in a document, so that what is fed is the change alone, as it is from etcd.
pub fn single_changes(count: usize) -> Work {
    let mut others = instances("back", count + 1);
    let joining = others.pop().unwrap();
    let entries = Vec::from_iter(others.iter().map(|instance| instance.to_json().to_string()));
    let listed = Document::new("instances.json", format!(r#"{{"instances": [{}]}}"#, entries.join(",")));
    let governance = build(front(&[SPACE, LANES, &service("back", &[UNIT, RESILIENCE])]).policy(listed));

    let states = [Some(joining.clone()), Some(joining.weight(50)), None];
    let step = AtomicUsize::new(0);
    plain(move || {
        let version = governance.version();
        governance.set_instances("back", states[step.fetch_add(1, Ordering::Relaxed) % states.len()].clone());
        governance.version() > version
    })
}

/// Resident megabytes after each quarter of a million hops, with tables that requests fill: sticky
/// users and a breaker for each API.
fn flat_memory() -> Vec<f64> {
    let keyed =
        "loadBalancePolicy: {stickyType: PREFERRED}, circuitBreakPolicies: [{level: API, errorCodes: [503]}]";
    let governance = build(
        front(&[SPACE, LANES, &service("front", &[LIMITS]), &service("back", &[UNIT, keyed])])
            .instances(instances("back", 16)),
    );
    let client = governance
        .client_layer()
        .layer(tower::service_fn(async |_| Ok::<_, std::io::Error>(stacks::Answer::default())));
    let (hop, runtime) = (governance.server_layer().layer(client), runtime(1));
    let one = async |n: usize| {
        let request = http::Request::get(format!("http://back/items/{n}"))
            .header("x-live-uid", format!("u{n}"))
            .body(String::new())
            .unwrap();
        assert!(black_box(hop.clone().oneshot(request).await.unwrap()).status().is_success());
    };
    let quarter = |quarter: usize| {
        (quarter * 250_000..(quarter + 1) * 250_000).for_each(|n| runtime.block_on(one(n)));
        megabytes("self", "VmRSS")
    };
    (0..4).map(quarter).collect()
}

/// Prints the table.
pub fn run() {
    println!("Resident MB after each 250,000 hops with distinct users and URLs: {:.1?}\n", flat_memory());
    println!("| Cost | Small | Large | Ratio |\n|---|---|---|---|");
    let row = |name: &str, [small, large]: [f64; 2]| {
        println!("| {name} | {small:.1} | {large:.1} | {:.2} |", large / small)
    };
    for balancer in ["RANDOM", "ROUND_ROBIN", "LEAST_ACTIVE"] {
        row(
            &format!("ns for a call among 10 and 10,000 instances, {balancer}"),
            compare(1, [10, 10_000].map(|count| calls(SPACE, balancer, count, 10)).each_ref()),
        );
    }
    row("ns for a call among 10 and 100,000 pinned users", compare(1, [10, 100_000].map(pinned).each_ref()));
    row(
        "ns for a look-up among 10 and 10,000 basic rules",
        compare(1, [10, 10_000].map(basic_rules).each_ref()),
    );
    let [small, medium, large] = compare(1, [100, 1_000, 10_000].map(single_changes).each_ref());
    row("ns for one change among 100 and 1,000 instances", [small, medium]);
    row("ns for one change among 100 and 10,000 instances", [small, large]);
    let loads = [1_000, 10_000].map(loading);
    row("ms to load 1,000 and 10,000 services of 10 instances", loads.map(|load| load[0] * 1e3));
    row("Peak MB of that process", loads.map(|load| load[1]));
    row("µs for one instance to join there", loads.map(|load| load[2]));
}
