//! The demo's story. Every line that it prints about a request comes from a real response.

use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::try_join_all;
use http::{Method, StatusCode};
use opentelemetry::trace::{SpanId, TraceId};
use tokio::time::sleep;

use crate::client::{Answer, get, send};
use crate::error::{Result, ensure};
use crate::evacuation::{USERS, evacuate};
use crate::fleet::Fleet;
use crate::traces::Traces;

/// A little longer than the offers' breaker stays open, by `policy/services.yaml`.
const BREAKER_RECOVERY: Duration = Duration::from_millis(1_100);

/// Starts the shop and takes it through each step. The first step that does not hold is the error.
pub(crate) async fn tell(in_etcd: bool) -> Result {
    let traces = Traces::install();
    let mut fleet = Fleet::start(in_etcd).await?;

    stay_in_the_unit(fleet.gateway).await?;
    call_the_wrong_unit(&fleet).await?;
    follow_the_beta_lane(fleet.gateway).await?;
    trace_a_retry(&fleet, &traces).await?;
    lose_an_instance(&mut fleet).await?;
    limit_a_burst(fleet.gateway).await?;
    trip_a_breaker(&fleet).await?;
    println!("8. East is evacuated while {USERS} users write through the gateway and both services.");
    evacuate(&fleet).await?;

    println!("Every step held.");
    Ok(())
}

async fn stay_in_the_unit(gateway: SocketAddr) -> Result {
    println!("1. Users stay in their unit, from the gateway to the last hop.");
    for (user, unit) in [("alice", "east"), ("bob", "west"), ("alice", "east"), ("bob", "west")] {
        let answer = get(gateway, &format!("/cart?user={user}")).await?;
        answer.shows(StatusCode::OK, &[&format!("storefront {unit}/"), &format!("orders {unit}/")])?;
    }
    Ok(())
}

async fn call_the_wrong_unit(fleet: &Fleet) -> Result {
    println!("2. A call for alice that goes straight to west is refused.");
    let west = fleet.address("storefront west/west-a")?;
    let answer = send(west, Method::GET, "/cart", &[("x-live-uid", "alice")]).await?;
    answer.shows(StatusCode::RANGE_NOT_SATISFIABLE, &["wrong_unit"])
}

async fn follow_the_beta_lane(gateway: SocketAddr) -> Result {
    println!("3. Beta traffic falls back at the storefront, which has no beta, and rejoins beta at orders.");
    let answer = send(gateway, Method::GET, "/cart?user=alice", &[("x-beta", "1")]).await?;
    answer.shows(StatusCode::OK, &["storefront east/", "orders east/east-a beta"])
}

async fn trace_a_retry(fleet: &Fleet, traces: &Traces) -> Result {
    /// Four server spans, three attempts and two calls.
    const SPANS: usize = 9;

    println!("4. An order fails once and is retried in the other cell. The request is one trace:");
    let trace = TraceId::from(0xca27);
    let customer = SpanId::from(1);
    let traceparent = format!("00-{trace}-{customer}-01");
    fleet.faults.next_order_fails.store(true, Ordering::Relaxed);
    let answer =
        send(fleet.gateway, Method::GET, "/cart?user=alice", &[("traceparent", &traceparent)]).await?;

    // The last spans may end just after the customer has the response.
    while traces.tree(trace, customer).len() < SPANS {
        sleep(Duration::from_millis(5)).await;
    }
    let tree = traces.tree(trace, customer).join("\n   ");
    println!("   {tree}");
    ensure(
        tree.contains("error.type=UNAVAILABLE") && tree.contains("resend_count=1"),
        "the trace has no retry",
    )?;
    answer.shows(StatusCode::OK, &["orders east/"])
}

async fn lose_an_instance(fleet: &mut Fleet) -> Result {
    const LOST: &str = "orders west/west-a";
    println!("5. `{LOST}` is stopped under load, and no request fails.");

    let gateway = fleet.gateway;
    let send_batch = || try_join_all((0..40).map(|_| get(gateway, "/cart?user=bob")));
    let stop_soon = async {
        sleep(Duration::from_millis(5)).await;
        fleet.stop(LOST).await
    };

    let before = send_batch().await?;
    let (during, ()) = tokio::try_join!(send_batch(), stop_soon)?;
    let after = send_batch().await?;

    let served_by_lost =
        |answers: &[Answer]| answers.iter().filter(|answer| answer.text.contains(LOST)).count();
    for (when, answers) in [("before", &before), ("during", &during), ("after", &after)] {
        let sent = answers.len();
        let succeeded = answers.iter().filter(|answer| answer.is_ok()).count();
        println!("   {when}: {succeeded} of {sent} succeeded, {} at that instance", served_by_lost(answers));
        ensure(succeeded == sent, "a request failed")?;
    }

    let was_lost = served_by_lost(&before) > 0 && served_by_lost(&after) == 0;
    ensure(was_lost, "the instance was not in use, or did not stop")
}

async fn limit_a_burst(gateway: SocketAddr) -> Result {
    println!("6. A burst of 20 searches meets a limit of 5 a second.");
    let answers = try_join_all((0..20).map(|_| get(gateway, "/search?user=bob"))).await?;

    let (admitted, limited): (Vec<_>, Vec<_>) = answers.into_iter().partition(Answer::is_ok);
    println!("   {} admitted, and {} answered like this:", admitted.len(), limited.len());
    ensure(admitted.len() >= 5, "the limit's own burst was not admitted")?;

    let first_limited = limited.first().ok_or("nothing was limited")?;
    first_limited.shows(StatusCode::TOO_MANY_REQUESTS, &["rate_limited"])
}

async fn trip_a_breaker(fleet: &Fleet) -> Result {
    println!("7. The offers break. After three failures the breaker opens and degrades; then it recovers.");
    let offers = || get(fleet.gateway, "/offers?user=bob");

    fleet.faults.offers_broken.store(true, Ordering::Relaxed);
    for _ in 0..3 {
        offers().await?.shows(StatusCode::INTERNAL_SERVER_ERROR, &["broken"])?;
    }

    // The offers work again, but the open breaker still answers in their place.
    fleet.faults.offers_broken.store(false, Ordering::Relaxed);
    offers().await?.shows(StatusCode::OK, &["no offers today"])?;

    sleep(BREAKER_RECOVERY).await;
    offers().await?.shows(StatusCode::OK, &["3 offers"])
}
