//! The adaptive limit in the server stack. Its controller is simulated beside its code.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use liveway::Governance;
use liveway::policy::{ConcurrencyLimit, Key, Policy, Service};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};
use tower::ServiceExt;

use crate::rig::*;

const ADAPTIVE: &str = "concurrencyLimitPolicies: {realizeType: Adaptive, maxConcurrency: 400}";

/// A service that does eight requests at once, in 20 ms each, and so 400 a second.
fn eight_workers(governance: &Governance) -> Router {
    let workers = Arc::new(Semaphore::new(8));
    let handler = async move |request: Request| {
        match request.uri().path() {
            "/stream" => {
                let (sender, body) = piped();
                let mut response = response(200, &[], body);
                response.extensions_mut().insert(sender);
                return response;
            }
            "/missing" => return response(404, &[], ""),
            _ => {}
        }
        let _worker = workers.acquire().await;
        sleep(ms(20)).await;
        match request.uri().path() {
            "/shop.Orders/Place" => grpc_response("0"),
            "/chunked" => response(200, &[], streamed([data("done")])),
            _ => response(200, &[], "done"),
        }
    };
    Router::new().fallback(handler).layer(governance.server_layer())
}

/// Sends `rate` requests a second. Returns the sorted latencies of those that were served, and how many were not.
async fn offer(app: &Router, line: &'static str, rate: u64, seconds: u64) -> (Vec<Duration>, usize) {
    let mut calls = Vec::new();
    let started = Instant::now();
    for number in 0..rate * seconds {
        tokio::time::sleep_until(started + ms(number * 1_000 / rate)).await;
        let app = app.clone();
        calls.push(tokio::spawn(async move {
            let sent_at = Instant::now();
            let tenant = (number % 3).to_string();
            let reply = timeout(ms(5_000), send(&app, request(line, &[("x-tenant", &tenant)]))).await.ok()?;
            reply.field("x-liveway-refusal").is_empty().then(|| sent_at.elapsed())
        }));
    }

    let outcomes = futures_util::future::try_join_all(calls).await.unwrap();
    let mut served: Vec<_> = outcomes.iter().flatten().copied().collect();
    served.sort();
    let refused = outcomes.len() - served.len();
    (served, refused)
}

async fn assert_withstands_overload(app: &Router, line: &'static str) {
    offer(app, line, 1_200, 3).await;
    let (served, _) = offer(app, line, 1_200, 3).await;
    assert!(served.len() >= 1_080, "{line}: {}", served.len());
    assert!(served[served.len() * 99 / 100] < ms(60), "{line}: {:?}", served[served.len() * 99 / 100]);
}

fn limit_of(governance: &Governance) -> f64 {
    metric(&governance.metrics(), &["liveway_adaptive_limit"])
}

#[tokio::test(start_paused = true)]
async fn overload_is_refused_and_half_the_capacity_is_not() {
    for line in ["/", "/chunked", PLACE] {
        let governance = govern("svc", &[&service(ADAPTIVE)], "").await;
        let app = eight_workers(&governance);
        assert_eq!(offer(&app, line, 200, 2).await.1, 0);
        assert_eq!(limit_of(&governance), 400.0);

        assert_withstands_overload(&app, line).await;
        assert!(limit_of(&governance) <= 16.0);
        assert_eq!(offer(&app, line, 200, 2).await.1, 0);
        assert_eq!(limit_of(&governance), 400.0);
    }
}

#[tokio::test(start_paused = true)]
async fn open_streams_and_cheap_errors_take_nothing_from_other_requests() {
    let governance = govern("svc", &[&service(ADAPTIVE)], "").await;
    let app = eight_workers(&governance);
    let mut streams = Vec::new();
    for _ in 0..100 {
        streams.push(app.clone().oneshot(request("/stream", &[])).await.unwrap());
    }
    offer(&app, "/missing", 500, 1).await;

    assert_withstands_overload(&app, "/").await;
    assert_eq!(metric(&governance.metrics(), &["liveway_permits_in_use"]), 100.0);
}

#[tokio::test(start_paused = true)]
async fn the_ceiling_holds_before_anything_is_measured() {
    let policy = edited(ADAPTIVE, "400", "5");
    let app = eight_workers(&govern("svc", &[&service(&policy)], "").await);
    assert_eq!(admitted(&app, 50, "/", &[]).await, 5);
}

#[tokio::test(start_paused = true)]
async fn keys_share_one_adaptive_limit_and_a_reload_keeps_it() {
    let with_limit = |limit: ConcurrencyLimit| {
        Service::new("svc").policy(Policy::new().concurrency_limit(limit.per(Key::header("x-tenant"))))
    };
    let governance =
        builder("svc", &[], "").service(with_limit(ConcurrencyLimit::adaptive(100))).build().await.unwrap();
    assert_withstands_overload(&eight_workers(&governance), "/").await;

    let learnt = limit_of(&governance);
    governance.set_policy([with_limit(ConcurrencyLimit::adaptive(200)).into()]).unwrap();
    assert_eq!(limit_of(&governance), learnt);

    governance.set_policy([with_limit(ConcurrencyLimit::new(200)).into()]).unwrap();
    assert_eq!(admitted(&eight_workers(&governance), 250, "/", &[]).await, 200);
}

#[tokio::test(start_paused = true)]
async fn callers_that_give_up_shrink_the_limit() {
    let governance = govern("svc", &[&service(ADAPTIVE)], "").await;
    let hanging = Router::new().fallback(std::future::pending::<()>).layer(governance.server_layer());
    offer(&hanging, "/", 20, 60).await;
    assert!(limit_of(&governance) < 20.0, "{}", limit_of(&governance));
}

#[tokio::test]
async fn a_kind_that_is_not_ours_is_only_noted() {
    let (governance, _) = guarded(&edited(ADAPTIVE, "Adaptive", "Vegas")).await;
    assert!(governance.warnings().is_empty());
    assert!(governance.notes().to_string().contains("note[unknown-value]: `Vegas` is not implemented"));
}
