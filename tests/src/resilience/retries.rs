//! Cluster policies.

use liveway::CallErrorKind;
use liveway::layer::{FailoverLayer, LaneLayer};
use tokio::time::Instant;
use tower::{Layer, ServiceExt};

use crate::rig::*;

pub(super) async fn failover(retry: &str, members: &str) -> Rig {
    Rig::new(&format!("clusterPolicy: {{type: failover, retryPolicy: {{{retry}}}}}"), members).await
}

/// How many attempts one call makes.
async fn attempts(rig: &Rig, line: &str) -> usize {
    drop(rig.client.clone().oneshot(request(line, &[])).await);
    rig.seen().len()
}

#[tokio::test(start_paused = true)]
async fn a_request_is_sent_again_only_when_that_is_safe() {
    type Script = fn(&Seen) -> Act;
    let (refuse, reset, listed): (Script, Script, Script) =
        (|_| Act::Refuse, |_| Act::Reset, |_| Act::Status(503));
    for (retry, line, script, expected) in [
        ("retry: 0", "POST /", refuse, 4),
        ("retry: 1, methods: [GET]", "POST /", refuse, 5),
        ("retry: 1", "GET /", reset, 2),
        ("retry: 1", "PUT /", reset, 2),
        ("retry: 1, exceptions: [java.io.IOException]", "POST /", reset, 1),
        ("retry: 1", PLACE, reset, 1),
        ("retry: 1, methods: [POST]", "POST /", reset, 2),
        ("retry: 1, methodPrefixes: [Pl]", PLACE, reset, 2),
        ("retry: 1, methods: [POST]", "GET /", reset, 1),
        ("retry: 1, attemptTimeout: 10", "GET /", |_| Act::Hang, 2),
        ("retry: 1, attemptTimeout: 10", "POST /", |_| Act::Hang, 1),
        ("retry: 1", "GET /", listed, 1),
        ("retry: 2, errorCodes: [503]", "POST /", listed, 3),
        ("retry: 2, errorCodes: [503], methods: [GET]", "POST /", listed, 1),
        ("retry: 1, errorCodes: [503], retryStatuses: [500]", "GET /", listed, 2),
        (
            "retry: 1, errorMessages: [pool is full]",
            "GET /",
            |_| Act::Answer(response(500, &[("x-exception-message", "the+pool+is+full%21")], "")),
            2,
        ),
    ] {
        assert_eq!(
            attempts(failover(retry, "a b c").await.script(script), line).await,
            expected,
            "{retry}: {line}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn failfast_runs_a_request_once_and_failsafe_hides_what_is_not_a_response() {
    let failfast = Rig::new("clusterPolicy: {type: failfast, retryPolicy: {retry: 3}}", "a b").await;
    assert_eq!(
        failfast.script(|_| Act::Reset).client.clone().oneshot(request("/", &[])).await.unwrap_err().kind(),
        CallErrorKind::NoAnswer
    );
    assert_eq!(failfast.seen().len(), 1);
    let failsafe = Rig::new("clusterPolicy: {type: failsafe}", "a").await;
    assert_eq!(failsafe.script(|_| Act::Status(500)).ask("/", &[]).await, "500");
    assert_eq!(failsafe.script(|_| Act::Reset).ask("/", &[]).await, "");
    failsafe.governance.set_instances("svc", []);
    let reply = send(&failsafe.client, request(PLACE, &[])).await;
    assert_eq!((&reply.body[..], reply.field("grpc-status")), (&[0; 5][..], "0"));
}

#[tokio::test(start_paused = true)]
async fn a_request_that_never_ran_goes_to_each_instance_once_under_any_policy() {
    for policy in
        ["", "clusterPolicy: {type: failfast, retryPolicy: {retry: 3}}", "clusterPolicy: {type: failsafe}"]
    {
        let rig = Rig::new(policy, "a b up,weight=0").await;
        rig.script(|seen| if seen.host == "up" { Act::Name } else { Act::Refuse });
        assert_eq!(rig.ask("POST /", &[]).await, "up", "{policy}");
        rig.seen();
        assert_eq!(attempts(rig.script(|_| Act::Refuse), "POST /").await, 3, "{policy}");
    }
}

#[tokio::test(start_paused = true)]
async fn without_failover_a_call_does_not_wait_out_every_dead_instance() {
    let rig = Rig::new("", "a b c d e f g").await;
    assert_eq!(attempts(rig.script(|_| Act::Refuse.after(2_000)), "/").await, 3);
}

#[tokio::test(start_paused = true)]
async fn with_one_of_two_down_one_retry_is_enough_under_every_balancer() {
    for balance in [
        "RANDOM",
        "ROUND_ROBIN",
        "LEAST_ACTIVE",
        "SHORTEST_RESPONSE",
        "WEIGHT_RESPONSE",
        "RANDOM, stickyType: PREFERRED",
    ] {
        let policy = format!(
            "loadBalancePolicy: {{policyType: {balance}}}, clusterPolicy: {{type: failover, retryPolicy: {{retry: 1, errorCodes: [500]}}}}"
        );
        let rig = Rig::new(&policy, "down,weight=900 up").await;
        assert_eq!(
            rig.script(|seen| if seen.host == "up" { Act::Name } else { Act::Status(500) })
                .reach("/", &[])
                .await,
            "up",
            "{balance}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_caller_gets_the_last_real_response() {
    let rig = failover("retry: 2, errorCodes: [502, 503]", "a b c").await;
    rig.script(|seen| {
        [Act::Status(502), Act::Answer(response(503, &[], streamed([data("busy")]))), Act::Reset]
            .into_iter()
            .nth(seen.number)
            .unwrap()
    });
    let reply = send(&rig.client, request("/", &[])).await;
    assert_eq!((reply.status, reply.text.as_str(), rig.seen().len()), (503, "busy", 3));
}

#[tokio::test(start_paused = true)]
async fn a_response_stays_set_aside_through_several_later_failures() {
    let rig = failover("retry: 3, errorCodes: [502]", "a b c d").await;
    assert_eq!(
        rig.script(|seen| if seen.number == 0 { Act::Status(502) } else { Act::Reset }).run(1).await,
        "502"
    );
    assert_eq!(rig.seen().len(), 4);
}

#[tokio::test(start_paused = true)]
async fn pauses_are_jittered_and_stay_short_at_any_attempt() {
    let rig = failover("retry: 70, interval: 200, errorCodes: [500]", "a").await;
    rig.script(|_| Act::Status(500)).ask("/", &[]).await;
    let pauses: Vec<_> = rig.seen().windows(2).map(|pair| (pair[1].at - pair[0].at).as_millis()).collect();
    assert!(
        pauses.len() == 70
            && pauses.iter().all(|pause| (150..=251).contains(pause))
            && pauses.iter().any(|pause| *pause != pauses[0]),
        "{pauses:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn retry_after_is_honoured_unless_it_outlasts_the_deadline() {
    for (timeout, asked, attempts, waited) in [
        (5_000, "2", 2, 2_000..2_001),
        (5_000, "6", 1, 0..1),
        (0, "31", 1, 0..1),
        (0, "Sun, 06 Nov 1994 08:49:37 GMT", 2, 0..1),
        (0, "soon", 2, 75..127),
    ] {
        let (rig, started) = (
            failover(&format!("retry: 1, timeout: {timeout}, errorCodes: [429]"), "a").await,
            Instant::now(),
        );
        assert_eq!(
            rig.script(move |_| Act::Answer(response(429, &[("retry-after", asked)], "")))
                .ask("/", &[])
                .await,
            "429"
        );
        assert!(
            rig.seen().len() == attempts && waited.contains(&started.elapsed().as_millis()),
            "{asked}: {:?}",
            started.elapsed()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn retry_after_binds_only_the_instance_that_sent_it() {
    // An instance's name is the number of seconds that it asks for. Weight 0 puts an instance second.
    let script = |seen: &Seen| match seen.host.as_str() {
        "well" => Act::Name,
        "busy" => Act::Status(503),
        name => Act::Answer(response(503, &[("retry-after", &name[1..])], "")),
    };
    for (members, expected) in [
        ("s120 well,weight=0", "s120@0 well@0"),
        ("s2 well,weight=0", "s2@0 well@0"),
        ("s120 busy,weight=0", "s120@0 busy@0 busy@0 busy@0"),
        ("s120 s3,weight=0", "s120@0 s3@0 s3@3 s3@6"),
        ("s3 s120,weight=0", "s3@0 s120@0 s3@3 s3@6"),
        ("s120 s60,weight=0", "s120@0 s60@0"),
        ("s2 well+beta", "s2@0 s2@2 s2@4 s2@6"),
    ] {
        for is_stacked in [false, true] {
            let policy = service(
                "clusterPolicy: {type: failover, retryPolicy: {retry: 3, interval: 10, errorCodes: [503]}}",
            );
            let rig = Rig::of(builder("caller", &[LANES, &policy], members)).await;
            rig.script(script);
            if is_stacked {
                let inner = LaneLayer::new(&rig.governance).layer(rig.backend.clone());
                ask(&FailoverLayer::new(&rig.governance).layer(inner), "/", &[]).await;
            } else {
                rig.ask("/", &[]).await;
            }

            let attempts =
                Vec::from_iter(rig.seen().iter().map(|seen| format!("{}@{}", seen.host, seen.at.as_secs())));
            assert_eq!(attempts.join(" "), expected, "stacked: {is_stacked}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_deadline_and_the_idle_limit_cover_a_trickling_body() {
    for (retry, gap, ends_at) in [
        ("timeout: 1000", 300, 1_000),
        ("bodyIdleTimeout: 200", 300, 200),
        ("timeout: 1000, bodyIdleTimeout: 400", 300, 1_000),
    ] {
        let trickle = move || {
            futures_util::stream::unfold((), move |()| async move {
                Some((data("."), tokio::time::sleep(ms(gap)).await))
            })
        };
        let (rig, started) = (failover(retry, "a").await, Instant::now());
        rig.script(move |_| {
            Act::Answer(response(200, &[], liveway::Body::new(http_body_util::StreamBody::new(trickle()))))
        });
        let body = rig.client.clone().oneshot(request("/", &[])).await.unwrap().into_body();
        assert_eq!(http_body_util::BodyExt::collect(body).await.unwrap_err().kind(), CallErrorKind::Timeout);
        assert_eq!(started.elapsed(), ms(ends_at), "{retry}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_instance_that_refuses_is_avoided_for_longer_each_time_unless_it_is_the_last() {
    let rig =
        Rig::new("clusterPolicy: {type: failover}, loadBalancePolicy: {policyType: ROUND_ROBIN}", "down up")
            .await;
    rig.script(|seen| if seen.host == "down" { Act::Refuse } else { Act::Name });
    for _ in 0..400 {
        assert_eq!(rig.ask("/", &[]).await, "up");
        tokio::time::sleep(ms(10)).await;
    }
    let probes: Vec<_> =
        rig.seen().iter().filter(|seen| seen.host == "down").map(|seen| seen.at.as_millis() / 250).collect();
    assert_eq!(probes, [0, 1, 3, 7, 15]);
    rig.governance.set_instances("svc", instances("down"));
    assert_eq!(rig.script(|_| Act::Name).ask("/", &[]).await, "down");
}

#[tokio::test(start_paused = true)]
async fn an_injected_fault_delays_or_refuses_and_is_not_retried() {
    let faults = "faultInjectionPolicies: [{type: delay, delayTimeMs: 40}, {type: error, percent: 25, errorCode: 500, errorMsg: chaos}]";
    let (rig, started) = (
        Rig::new(
            &format!(
                "{faults}, clusterPolicy: {{type: failover, retryPolicy: {{retry: 3, errorCodes: [500]}}}}"
            ),
            "a",
        )
        .await,
        Instant::now(),
    );
    rig.spreads(&[], &[("a", 75.0), ("fault_injected", 25.0)]).await;
    assert_eq!(started.elapsed(), ms(40 * 2_500));
    let rig = Rig::new("faultInjectionPolicies: [{type: error, errorCode: 9, errorMsg: chaos}]", "a").await;
    let (http, grpc) =
        (send(&rig.client, request("/", &[])).await, send(&rig.client, request(PLACE, &[])).await);
    assert_eq!(
        (http.status, http.text.as_str(), grpc.field("grpc-status"), grpc.field("grpc-message")),
        (503, "chaos\n", "9", "chaos")
    );
}
