//! Load limits. How the CPU is measured in a container is tested beside its code.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use liveway::layer::LoadLimitLayer;
use liveway::policy::{LoadLimit, Policy, Service};
use liveway_policy::service::Load;

use crate::rig::*;

#[test]
fn the_highest_ratio_of_the_throttles_whose_thresholds_are_all_reached_counts() {
    let throttles =
        "[{cpuUsage: 95, ratio: 90}, {cpuUsage: 80, ratio: 30}, {cpuUsage: 50, loadUsage: 4, ratio: 60}]";
    let loaded = load(&[&service(&format!("loadLimitPolicies: {{throttles: {throttles}, loadUsage: 20}}"))]);
    let limit = &loaded.policy.services.list[0].effective_policies[0].load_limits[0];

    for (cpu_percent, average, share) in [
        (Some(79.0), Some(3.9), 0.0),
        (Some(80.0), Some(3.9), 0.3),
        (Some(80.0), Some(4.0), 0.6),
        (Some(49.0), Some(4.0), 0.0),
        (Some(95.0), Some(4.0), 0.9),
        (Some(0.0), Some(20.0), 1.0),
        (Some(60.0), None, 0.0),
        (None, None, 0.0),
    ] {
        assert_eq!(limit.refused_share(Load { cpu_percent, average }), share, "{cpu_percent:?} {average:?}");
    }
}

#[tokio::test]
async fn each_matching_limit_draws_by_itself() {
    let for_reports = "conditions: {type: system, key: consumer, values: [reports]}";
    let policy = format!(
        "loadLimitPolicies: [{{throttles: {{ratio: 50}}}}, {{throttles: {{ratio: 50}}, {for_reports}}}]"
    );
    let governance = govern("svc", &[&service(&policy)], "").await;
    let app = provider(LoadLimitLayer::new(&governance));

    for (caller, expected) in [("shop", 1_000), ("reports", 500)] {
        let count = admitted(&app, 2_000, "/", &[("x-service-consumer", caller)]).await;
        assert!(count.abs_diff(expected) < 80, "{caller}: {count}");
    }
}

#[tokio::test]
async fn a_busy_process_refuses_until_the_limit_is_removed() {
    let limit = LoadLimit::new().name("shed").at_cpu(1, 100).at_load_average(100_000, 100);
    let service = Service::new("svc").policy(Policy::new().load_limit(limit));
    let governance = builder("svc", &[], "").service(service).exempt_path("/health").build().await.unwrap();
    let app = provider(governance.server_layer());

    let is_done = Arc::new(AtomicBool::new(false));
    let threads = std::thread::available_parallelism().unwrap().get().div_ceil(16);
    for _ in 0..threads {
        let is_done = Arc::downgrade(&is_done);
        std::thread::spawn(move || {
            while is_done.upgrade().is_some_and(|is_done| !is_done.load(Ordering::Relaxed)) {}
        });
    }
    eventually("requests are refused", async || ask(&app, "/", &[]).await == "load_limited").await;

    let refused = send(&app, request("/", &[])).await;
    assert_eq!((refused.status, refused.text.trim()), (429, "The load limit `shed` was reached."));
    assert_eq!(send(&app, request(PLACE, &[])).await.field("grpc-status"), "8");
    assert_eq!(ask(&app, "/health", &[]).await, "/");
    assert!((1.0..=100.0).contains(&metric(&governance.metrics(), &["liveway_cpu_usage_percent"])));
    assert!(metric(&governance.metrics(), &["liveway_load_average"]) < 100_000.0);
    is_done.store(true, Ordering::Relaxed);

    governance.set_policy([]).unwrap();
    assert_eq!(ask(&app, "/", &[]).await, "/");
    assert!(!governance.metrics().contains("\nliveway_cpu_usage_percent"));
}
