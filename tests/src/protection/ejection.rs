//! `consecutiveFailures` on a breaker.

use liveway::policy::{Breaker, Policy, Service};
use tokio::time::sleep;

use crate::rig::*;

fn breaker(level: &str) -> String {
    format!("circuitBreakPolicies: {{level: {level}, errorCodes: [500], consecutiveFailures: 5}}")
}

#[tokio::test(start_paused = true)]
async fn an_instance_with_a_good_record_is_ejected_after_five_failures() {
    let acts: [MakeAct; 3] = [|| Act::Status(500), || Act::Reset, || Act::Hang];
    for act in acts {
        let policy = format!("{}, retryPolicy: {{attemptTimeout: 100}}", breaker("INSTANCE"));
        let rig = Rig::new(&policy, "a b c").await;
        rig.run(900).await;
        rig.seen();

        rig.script(move |seen| if seen.host == "a" { act() } else { Act::Name });
        for _ in 0..300 {
            let _ = tower::ServiceExt::oneshot(rig.client.clone(), request("/", &[])).await;
        }
        assert_eq!(rig.seen().iter().filter(|seen| seen.host == "a").count(), 5);
    }
}

#[tokio::test(start_paused = true)]
async fn a_success_starts_the_count_again() {
    let rig = Rig::new(&breaker("SERVICE"), "a").await;
    rig.run(300).await;
    rig.seen();

    rig.script(|seen| if seen.number == 4 { Act::Name } else { Act::Status(500) });
    assert_eq!(rig.run(11).await, "500 500 500 500 a 500 500 500 500 500 circuit_open");
}

#[tokio::test(start_paused = true)]
async fn failing_probes_open_it_again_as_soon() {
    let breaker = Breaker::new().consecutive_failures(2).open_for(ms(1_000));
    let rig = Rig::of(
        builder("caller", &[], "a").service(Service::new("svc").policy(Policy::new().breaker(breaker))),
    )
    .await;
    rig.script(|_| Act::Status(500));
    for _ in 0..2 {
        assert_eq!(rig.run(3).await, "500 500 circuit_open");
        sleep(ms(1_000)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_outlier_cap_still_keeps_half_of_the_instances() {
    let rig = Rig::new(&breaker("INSTANCE"), "a b").await;
    assert_eq!(rig.script(|_| Act::Status(500)).reach("/", &[]).await, "500");
}

#[tokio::test]
async fn a_count_that_no_status_adds_to_is_noted() {
    for (codes, is_noted) in [("[]", true), ("[500]", false)] {
        let policy = format!("circuitBreakPolicies: {{consecutiveFailures: 5, errorCodes: {codes}}}");
        let notes = govern("caller", &[&service(&policy)], "a b").await.notes().to_string();
        assert_eq!(notes.contains("note[no-error-codes]"), is_noted, "{notes}");
    }
}
