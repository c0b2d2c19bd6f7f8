//! Instances that are called only while those of a better priority cannot be.

use tokio::time::sleep;
use tower::ServiceExt;

use crate::rig::*;

const INSTANCES: &str = "
instances:
  - {service: svc, address: 'a:80'}
  - {service: svc, address: 'b:80'}
  - {service: svc, address: 'spare:80', priority: 1, weight: 9000}
  - {service: svc, address: 'last:80', priority: 7}
";
const FAILOVER: &str =
    "clusterPolicy: {type: failover, retryPolicy: {retry: 3, interval: 1, errorCodes: [503]}}";
/// No instance is avoided for longer.
const LONGEST_AVOIDANCE: std::time::Duration = ms(10_001);

async fn caller(policy: &str) -> Rig {
    Rig::of(builder("caller", &[&service(policy), INSTANCES], "")).await
}

fn refuse(rig: &Rig, hosts: &'static [&str]) {
    rig.script(|seen| if hosts.contains(&seen.host.as_str()) { Act::Refuse } else { Act::Name });
}

/// The hosts that one call's attempts go to.
async fn attempts(rig: &Rig) -> Vec<String> {
    rig.seen();
    rig.ask("/", &[]).await;
    rig.seen().into_iter().map(|seen| seen.host).collect()
}

#[tokio::test(start_paused = true)]
async fn every_balancer_uses_a_backup_only_while_all_better_instances_refuse_connections() {
    for balancer in ["RANDOM", "ROUND_ROBIN", "LEAST_ACTIVE", "SHORTEST_RESPONSE", "WEIGHT_RESPONSE"] {
        let rig = caller(&format!("loadBalancePolicy: {{policyType: {balancer}}}")).await;
        assert_eq!(rig.reach("/", &[]).await, "a b", "{balancer}");

        for (refusing, serving) in [
            (&["a"][..], "b"),
            (&["a", "b"], "spare"),
            (&["a", "b", "spare"], "last"),
            (&["a", "b"], "spare"),
            (&["b"], "a"),
        ] {
            refuse(&rig, refusing);
            sleep(LONGEST_AVOIDANCE).await;
            assert_eq!(rig.reach("/", &[]).await, serving, "{balancer}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_backup_serves_while_the_breakers_of_all_better_instances_are_open() {
    let breaker = "level: INSTANCE, minCallsThreshold: 2, errorCodes: [500], outlierMaxPercent: 100";
    let rig = caller(&format!("circuitBreakPolicies: {{{breaker}}}")).await;
    rig.script(|seen| if seen.host == "spare" { Act::Name } else { Act::Status(500) });

    assert_eq!(rig.run(6).await, "500 500 500 500 spare spare");
}

#[tokio::test(start_paused = true)]
async fn a_retry_after_an_error_response_stays_with_the_best_instances_that_are_up() {
    let rig = caller(FAILOVER).await;
    rig.script(|_| Act::Status(503));
    let hosts = attempts(&rig).await;
    assert!(hosts.len() == 4 && hosts[0] != hosts[1], "{hosts:?}");
    assert!(hosts.iter().all(|host| host == "a" || host == "b"), "{hosts:?}");

    rig.script(|seen| if seen.host == "spare" { Act::Status(503) } else { Act::Refuse });
    assert_eq!(attempts(&rig).await[2..], ["spare"; 4]);
}

#[tokio::test(start_paused = true)]
async fn a_retry_goes_back_to_the_last_backup_rather_than_to_an_instance_that_refused() {
    let rig = caller(FAILOVER).await;
    rig.script(|seen| if seen.host == "last" { Act::Status(503) } else { Act::Refuse });
    assert_eq!(attempts(&rig).await[2..], ["spare", "last", "last", "last", "last"]);
}

#[tokio::test(start_paused = true)]
async fn a_call_reaches_the_backup_even_if_each_connection_takes_long_to_fail() {
    for policy in ["", FAILOVER] {
        let rig = caller(policy).await;
        rig.script(|seen| if seen.host == "spare" { Act::Name } else { Act::Refuse.after(1_000) });
        assert_eq!(attempts(&rig).await[2..], ["spare"], "{policy}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_sticky_caller_keeps_its_backup_without_a_failure_and_returns() {
    // Under FIXED, each lost instance fails two calls: one cannot connect, and the next is refused.
    for (mode, failures) in [("PREFERRED", 0), ("FIXED", 4)] {
        let rig = caller(&format!("loadBalancePolicy: {{stickyType: {mode}}}")).await;
        let home = rig.reach("/", &[]).await;
        assert!(home == "a" || home == "b", "{mode}: {home}");

        refuse(&rig, &["a", "b"]);
        for _ in 0..failures {
            let outcome = rig.client.clone().oneshot(request("/", &[])).await;
            assert!(!outcome.is_ok_and(|response| response.status().is_success()));
        }
        assert_eq!(rig.reach("/", &[]).await, "spare", "{mode}");
        for _ in 0..3 {
            sleep(LONGEST_AVOIDANCE).await;
            assert_eq!(rig.reach("/", &[]).await, "spare", "{mode}");
        }

        refuse(&rig, &[]);
        sleep(LONGEST_AVOIDANCE).await;
        assert_eq!(rig.reach("/", &[]).await, home, "{mode}");
    }
}

#[tokio::test]
async fn explain_lists_the_best_instances_and_counts_the_backups() {
    let listed =
        |instances: &str| explained(&load(&[instances]), "", "http://svc/", &[])["instances"].to_string();
    assert_eq!(listed(INSTANCES), r#"["a:80","b:80"]"#);
    let drained = INSTANCES.replace(":80'}", ":80', weight: 0}");
    assert_eq!(listed(&drained), r#"["spare:80"]"#);

    let files = folder(&[("a.yaml", INSTANCES)]);
    liveway(&format!("explain --policy {} http://svc/", files.path().display()))
        .await
        .says(0, &["priority   0,", "backups in reserve: 2"]);
}

#[tokio::test]
async fn a_priority_out_of_range_is_an_error_with_its_place() {
    let files = folder(&[("a.yaml", &edited(INSTANCES, "priority: 7", "priority: -1"))]);
    liveway(&format!("check {}", files.path().display())).await.says(1, &["a.yaml:6", "from 0 to 65535"]);
}
