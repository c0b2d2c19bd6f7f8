//! Past a limit comes a clear refusal, in little memory.

use crate::rig::*;

/// Checks a file with the address space capped at 600 MB.
async fn check_capped(name: &str, text: &str) -> Ran {
    let (folder, liveway) = (folder(&[(name, text)]), program("liveway"));
    let mut shell = program("sh");
    shell
        .args(["-c", r#"ulimit -v 600000 && exec "$0" check "$1""#])
        .arg(liveway.as_std().get_program())
        .arg(folder.path());
    finish(&mut shell, "").await
}

#[tokio::test]
async fn a_file_past_a_limit_is_refused_under_a_memory_cap() {
    let laughs: String =
        (1..40).map(|level| format!("l{level}: &l{level} [*l{0}, *l{0}, *l{0}]\n", level - 1)).collect();
    let table =
        |expression: String| format!("forward_rules: [{{expression: '{expression}', cluster_name: a}}]");
    let regex = |pattern: &str| {
        service(&format!(
            "permissionPolicies: [{{type: DENY, conditions: [{{type: header, key: a, opType: REGULAR, values: ['{pattern}']}}]}}]"
        ))
    };
    let list =
        |item: &dyn Fn(usize) -> String, count: usize| (0..count).map(item).collect::<Vec<_>>().join(",");
    let (hosts, paths) = (list(&|n| format!("h{n}"), 2_000), list(&|n| format!("/{n}"), 2_000));
    let (nodes, groups) =
        (list(&|n| format!("{{path: /{n}}}"), 300), list(&|n| format!("{{name: g{n}}}"), 300));
    for (name, text, cause) in [
        ("big.json", " ".repeat(33 << 20), "32 MiB"),
        ("deep.json", "[".repeat(100_000), "nested"),
        ("deep.yaml", "- ".repeat(100_000), "nested"),
        ("many.json", format!("[{}0]", "0,".repeat(12_000_000)), "values"),
        ("laughs.yaml", format!("l0: &l0 ha\n{laughs}"), "alias"),
        ("long.yaml", table("default_t() && ".repeat(400) + "default_t()"), "longer than 4096"),
        ("nested.yaml", table("!".repeat(100) + "default_t()"), "nested more than 64"),
        ("regex.yaml", regex("(a{1000}){1000}"), "size limit"),
        (
            "pairs.yaml",
            format!("basic_forward_rules: [{{host_names: [{hosts}], paths: [{paths}], cluster_name: a}}]"),
            "pairs of host and path",
        ),
        (
            "nodes.yaml",
            format!("{{name: svc, groups: [{{defaultGroup: true, paths: [{nodes}]}}, {groups}]}}"),
            "combinations",
        ),
        ("window.yaml", service("circuitBreakPolicies: [{slidingWindowSize: 2000000000}]"), "at most 100000"),
    ] {
        check_capped(name, &text).await.says(1, &[name, cause]);
    }
}

#[tokio::test(start_paused = true)]
async fn extreme_numbers_in_a_policy_break_nothing() {
    for number in ["9223372036854775807", "1"] {
        let small = if number == "1" { "1" } else { "2147483647" };
        let window = format!(
            "slidingWindows: [{{threshold: {number}, timeWindowInMs: {number}}}, {{threshold: 1, timeWindowInMs: {number}}}, {{threshold: {number}, timeWindowInMs: 1}}]"
        );
        let rates = ["TokenBucket", "LeakyBucket", "SmoothWarmup", "Resilience4j"].map(|kind| format!("{{realizeType: {kind}, {window}, parameters: {{maxBurstSeconds: {number}, warmupSeconds: {number}, coldFactor: {number}}}}}"));
        let policy = format!(
            "rateLimitPolicies: [{}], concurrencyLimitPolicies: [{{maxConcurrency: {small}, maxWaitMs: {number}}}], \
             clusterPolicy: {{type: failover, retryPolicy: {{retry: {small}, interval: {number}, timeout: {number}, attemptTimeout: {number}, bodyIdleTimeout: {number}, errorCodes: [500]}}}}, \
             circuitBreakPolicies: [{{level: SERVICE, minCallsThreshold: 1, errorCodes: [500], slowCallDurationThreshold: {number}, waitDurationInOpenState: {number}, recoveryEnabled: true, recoveryPhase: {small}}}]",
            rates.join(", ")
        );
        assert_eq!(
            admitted(&guarded(&policy).await.1, 3, "/", &[("x-liveway-timeout", "99999999H")]).await,
            1
        );
        let rig = Rig::new(&policy, "a,weight=1e300 b,weight=1e300,timestamp=1,warmup=1e300").await;
        assert_eq!(rig.script(|_| Act::Status(500)).ask("/", &[]).await, "500");
    }
}

#[tokio::test]
async fn keys_past_a_limit_are_refused_rather_than_cut() {
    let (_, app) = guarded("").await;
    assert_eq!(ask(&app, "/", &[("x-live-uid", &"u".repeat(1_024))]).await.len(), 1_025);
    assert_eq!(ask(&app, "/", &[("x-live-uid", &"u".repeat(1_025))]).await, "bad_key");
    assert_eq!(ask(&app, "/", &[("baggage", &"a=b,".repeat(20_000))]).await, "bad_key");
}
