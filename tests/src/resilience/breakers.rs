//! Breakers in the client stack. Their states are checked against a model beside their code.

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};
use tower::ServiceExt;

use crate::rig::*;

const FAILS: fn(&Seen) -> Act = |_| Act::Status(500);
const WORKS: fn(&Seen) -> Act = |_| Act::Name;

fn breaker(fields: &str) -> String {
    format!(
        "circuitBreakPolicies: [{{errorCodes: [500], minCallsThreshold: 2, waitDurationInOpenState: 5, allowedCallsInHalfOpenState: 2, {fields}}}]"
    )
}

/// A SERVICE breaker that has opened and whose wait has just passed.
async fn half_open(fields: &str) -> Rig {
    let rig = Rig::new(&breaker(&format!("level: SERVICE, {fields}")), "a").await;
    assert_eq!(rig.script(FAILS).run(3).await, "500 500 circuit_open");
    sleep(ms(5_000)).await;
    rig.seen();
    rig
}

#[tokio::test(start_paused = true)]
async fn racing_callers_get_only_the_configured_probes() {
    let rig = half_open("").await;
    rig.script(|_| Act::Name.after(10));
    let outcomes = join_all((0..100).map(|_| rig.ask("/", &[]))).await;
    assert_eq!(
        (outcomes.iter().filter(|outcome| *outcome == "a").count(), rig.run(3).await.as_str()),
        (2, "a a a")
    );
}

#[tokio::test(start_paused = true)]
async fn a_probe_that_is_cancelled_or_refused_later_frees_its_slot() {
    let rig = half_open("").await;
    for _ in 0..5 {
        assert!(timeout(ms(10), rig.script(|_| Act::Hang).ask("/", &[])).await.is_err());
    }
    rig.governance.set_instances("svc", []);
    assert_eq!(rig.run(3).await, "no_instance no_instance no_instance");
    rig.governance.set_instances("svc", instances("a"));
    assert_eq!(rig.script(WORKS).run(3).await, "a a a");
}

#[tokio::test(start_paused = true)]
async fn probes_that_hang_give_up_their_slots_and_their_late_results_count_for_nothing() {
    let rig = half_open("").await;
    rig.script(|seen| if seen.number < 2 { Act::Status(500).after(30_000) } else { Act::Name });
    let later = async {
        sleep(ms(19_000)).await;
        assert_eq!(rig.run(1).await, "circuit_open");
        sleep(ms(1_000)).await;
        assert_eq!(rig.run(2).await, "a a");
    };
    tokio::join!(rig.run(1), rig.run(1), later);
    assert_eq!(rig.run(2).await, "a a");
}

#[tokio::test(start_paused = true)]
async fn only_what_the_instance_did_counts_against_it() {
    let with = |more: &str| format!("{}, {more}", breaker("level: SERVICE"));
    let limited = Rig::of(
        builder("caller", &[&service(&with("rateLimitPolicies: [{slidingWindows: [{threshold: 1}]}]"))], "a")
            .limit_calls(true),
    )
    .await;
    assert_eq!(limited.run(5).await, "a rate_limited rate_limited rate_limited rate_limited");
    let rig = Rig::new(&with(""), "a").await;
    assert_eq!(rig.script(|_| Act::Status(404)).run(3).await, "404 404 404");
    for _ in 0..9 {
        assert_eq!(
            rig.script(|_| Act::Hang).ask("/", &[("x-liveway-timeout", "1m")]).await,
            "deadline_exceeded"
        );
    }
    let timed = Rig::new(&with("clusterPolicy: {retryPolicy: {attemptTimeout: 10}}"), "a").await;
    assert_eq!(timed.script(|_| Act::Hang).run(3).await, "deadline_exceeded deadline_exceeded circuit_open");
}

#[tokio::test(start_paused = true)]
async fn a_failure_that_a_retry_hides_counts_against_its_own_instance() {
    let rig = Rig::new(
        &format!(
            "{}, clusterPolicy: {{type: failover, retryPolicy: {{retry: 1, errorCodes: [500]}}}}",
            breaker("")
        ),
        "bad good",
    )
    .await;
    rig.script(|seen| if seen.host == "bad" { Act::Status(500) } else { Act::Name });
    assert!(!rig.run(50).await.contains("500"));
    assert_eq!(rig.seen().iter().filter(|seen| seen.host == "bad").count(), 2);
}

#[tokio::test(start_paused = true)]
async fn the_outlier_cap_leaves_one_of_three_and_the_others_come_back_by_the_clock() {
    let rig = Rig::new(
        &breaker("outlierMaxPercent: 67, recoveryEnabled: true, recoveryDuration: 10000, recoveryPhase: 5"),
        "a b c",
    )
    .await;
    rig.script(FAILS).run(40).await;
    let left = rig.script(WORKS).reach("/", &[]).await;
    assert_eq!((left.len(), metric(&rig.governance.metrics(), &["breakers", "\"open\""])), (1, 2.0));
    sleep(ms(5_000)).await;
    let ramping = rig.shares(2_000, "/", &[]).await;
    assert!(ramping.len() == 3 && ramping[&left] > 55.0, "{ramping:?}");
    sleep(ms(10_000)).await;
    rig.spreads(&[], &[("a", 33.3), ("b", 33.3), ("c", 33.3)]).await;
}

#[tokio::test(start_paused = true)]
async fn a_sole_instance_opens_only_without_a_cap() {
    assert_eq!(Rig::new(&breaker(""), "a").await.script(FAILS).run(3).await, "500 500 500");
    assert_eq!(
        Rig::new(&breaker("outlierMaxPercent: 100"), "a").await.script(FAILS).run(3).await,
        "500 500 no_instance"
    );
    let rig = Rig::new(&breaker(""), "bad good").await;
    rig.script(|seen| if seen.host == "bad" { Act::Status(500) } else { Act::Name }).run(20).await;
    rig.governance.set_instances("svc", instances("bad"));
    assert_eq!(rig.run(1).await, "500");
}

#[tokio::test(start_paused = true)]
async fn each_api_has_its_own_breaker_up_to_a_bound() {
    let rig = Rig::new(&breaker("level: API"), "a").await;
    rig.script(|seen| if seen.path == "/" { Act::Status(500) } else { Act::Name });
    assert_eq!(
        [rig.run(3).await, rig.ask("/other", &[]).await, rig.ask("POST /", &[]).await],
        ["500 500 circuit_open", "a", "500"]
    );
    assert_eq!(rig.ask("//", &[]).await, "circuit_open");
    for n in 0..3_000 {
        rig.ask(&format!("/{n}"), &[]).await;
    }
    assert_eq!(
        (metric(&rig.governance.metrics(), &["breakers", "closed"]), rig.run(1).await.as_str()),
        (1_023.0, "circuit_open")
    );
}

#[tokio::test(start_paused = true)]
async fn a_body_that_breaks_off_is_a_failure_and_one_that_is_left_unread_is_not() {
    let rig = Rig::new(&breaker("level: SERVICE, failureRateThreshold: 50"), "a").await;
    rig.script(|_| Act::Answer(response(200, &[], streamed([data("x"), Err("cut".into())]))));
    for is_read in [false, false, true, true] {
        let response = rig.client.clone().oneshot(request("/", &[])).await.unwrap();
        assert_eq!(response.status(), 200);
        assert!(!is_read || http_body_util::BodyExt::collect(response).await.is_err());
    }
    assert_eq!(rig.run(1).await, "circuit_open");
}

#[tokio::test(start_paused = true)]
async fn a_slow_upload_is_not_held_against_the_instance() {
    let policy = format!(
        "{}, clusterPolicy: {{retryPolicy: {{timeout: 200}}}}",
        breaker("level: SERVICE, slowCallDurationThreshold: 100")
    );
    for (ends_after, outcome) in [(150, "a"), (999, "deadline_exceeded")] {
        let rig = Rig::new(&policy, "a").await;
        for _ in 0..4 {
            let (sender, body) = piped();
            tokio::spawn(async move {
                sleep(ms(ends_after)).await;
                drop(sender);
            });
            assert_eq!(send(&rig.client, request("POST /", &[]).map(|_| body)).await.outcome(), outcome);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn grpc_streams_that_go_on_and_on_pass_as_probes() {
    let (rig, senders) = (half_open("").await, std::sync::Mutex::new(Vec::new()));
    rig.script(move |_| {
        let (sender, body) = piped();
        senders.lock().unwrap().push(sender);
        Act::Answer(response(200, &[], body))
    });
    assert!(timeout(ms(5_100), join_all((0..2).map(|_| rig.ask(PLACE, &[])))).await.is_err());
    assert_eq!(metric(&rig.governance.metrics(), &["breakers", "closed"]), 1.0);
}

#[tokio::test(start_paused = true)]
async fn responses_that_stream_on_count_as_successes() {
    let (rig, senders) = (Rig::new(&breaker("level: SERVICE"), "a").await, std::sync::Mutex::new(Vec::new()));
    rig.script(move |seen| {
        let (sender, body) = piped();
        senders.lock().unwrap().push(sender);
        if seen.number < 9 { Act::Answer(response(200, &[], body)) } else { Act::Status(500) }
    });
    tokio::select! {
        _ = join_all((0..9).map(|_| rig.run(1))) => unreachable!(),
        outcomes = async { sleep(ms(1_100)).await; rig.run(4).await } => assert_eq!(outcomes, "500 500 500 500"),
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_is_cancelled_after_the_slow_threshold_was_slow() {
    for (patience, expected) in [(90, "a"), (110, "circuit_open")] {
        for line in ["/", PLACE] {
            let rig = Rig::new(&breaker("level: SERVICE, slowCallDurationThreshold: 100"), "a").await;
            for _ in 0..2 {
                assert!(timeout(ms(patience), rig.script(|_| Act::Hang).ask(line, &[])).await.is_err());
            }
            assert_eq!(rig.script(WORKS).run(1).await, expected, "{line}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_call_whose_own_body_was_late_was_not_slow() {
    let rig = Rig::new(&breaker("level: SERVICE, slowCallDurationThreshold: 100"), "a").await;
    for _ in 0..2 {
        let (_sender, withheld) = piped();
        assert!(timeout(ms(500), send(&rig.client, request("POST /", &[]).map(|_| withheld))).await.is_err());
    }
    assert_eq!(rig.run(1).await, "a");
}

#[tokio::test(start_paused = true)]
async fn a_balancer_that_watches_latency_learns_from_cancelled_calls() {
    for balancer in ["SHORTEST_RESPONSE", "WEIGHT_RESPONSE"] {
        let rig = Rig::new(&format!("loadBalancePolicy: {{policyType: {balancer}}}"), "hung well").await;
        rig.script(|seen| if seen.host == "hung" { Act::Hang } else { Act::Name.after(5) });
        for _ in 0..100 {
            let _ = timeout(ms(500), rig.run(1)).await;
        }
        let hung = rig.seen().iter().filter(|seen| seen.host == "hung").count();
        assert!(hung < 10, "{balancer}: {hung}");
    }
}
