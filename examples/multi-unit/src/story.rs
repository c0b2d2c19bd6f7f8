//! The demo's story. Every line that it prints about a request comes from a real response.

use std::fmt;
use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::try_join_all;
use http::{Method, Request};
use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use liveway_cli::evacuation::{Evacuation, PolicyStore};
use liveway_policy::shift::Shift;
use tokio::time::sleep;

use crate::{Fleet, Result};

struct Answer {
    status: u16,
    refusal: Option<String>,
    text: String,
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.status, &self.refusal) {
            (200, _) => write!(f, "{}", self.text),
            (status, Some(reason)) => write!(f, "{status} {reason}: {}", self.text),
            (status, None) => write!(f, "{status}: {}", self.text),
        }
    }
}

impl Answer {
    /// Prints the answer, and fails the story unless it has this status and all these parts.
    fn shows(&self, status: u16, parts: &[&str]) -> Result {
        println!("   {self}");
        hold(
            self.status == status && parts.iter().all(|part| self.to_string().contains(part)),
            format!("expected {status} with {parts:?}"),
        )
    }
}

fn hold(holds: bool, otherwise: impl Into<tower::BoxError>) -> Result {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

/// A client that knows nothing of Liveway.
async fn send(to: SocketAddr, method: Method, target: &str, headers: &[(&str, &str)]) -> Result<Answer> {
    let request =
        Request::builder().method(method).uri(format!("http://{to}{target}")).header("host", "shop.test");
    let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    let (head, body) = Client::builder(TokioExecutor::new())
        .build_http()
        .request(request.body(String::new())?)
        .await?
        .into_parts();
    let refusal =
        head.headers.get("x-liveway-refusal").and_then(|reason| reason.to_str().ok()).map(str::to_owned);
    let text = String::from_utf8_lossy(&body.collect().await?.to_bytes()).trim().to_owned();
    Ok(Answer { status: head.status.as_u16(), refusal, text })
}

async fn get(to: SocketAddr, target: &str) -> Result<Answer> {
    send(to, Method::GET, target, &[]).await
}

pub(crate) async fn tell() -> Result {
    let mut fleet = Fleet::start().await?;
    let gateway = fleet.gateway;

    println!("1. Users stay in their unit, from the gateway to the last hop.");
    for (user, unit) in [("alice", "east"), ("bob", "west"), ("alice", "east"), ("bob", "west")] {
        get(gateway, &format!("/cart?user={user}"))
            .await?
            .shows(200, &[&format!("storefront {unit}/"), &format!("orders {unit}/")])?;
    }

    println!("2. A call for alice that goes straight to west is refused.");
    send(fleet.address("storefront west/west-a")?, Method::GET, "/cart", &[("x-live-uid", "alice")])
        .await?
        .shows(416, &["wrong_unit"])?;

    println!("3. Beta traffic falls back at the storefront, which has no beta, and rejoins beta at orders.");
    send(gateway, Method::GET, "/cart?user=alice", &[("x-beta", "1")])
        .await?
        .shows(200, &["storefront east/", "orders east/east-a beta"])?;

    lose_an_instance(&mut fleet).await?;
    limit_a_burst(gateway).await?;
    trip_a_breaker(&fleet).await?;
    evacuate(&fleet).await?;
    println!("Every step held.");
    Ok(())
}

async fn lose_an_instance(fleet: &mut Fleet) -> Result {
    const LOST: &str = "orders west/west-a";
    println!("4. `{LOST}` is stopped under load, and no request fails.");
    let gateway = fleet.gateway;
    let batch = || try_join_all((0..40).map(|_| get(gateway, "/cart?user=bob")));
    let before = batch().await?;
    let (during, stopped) = tokio::join!(batch(), async {
        sleep(Duration::from_millis(5)).await;
        fleet.stop(LOST)?.await?
    });
    let (during, (), after) = (during?, stopped?, batch().await?);
    let served_by_it =
        |answers: &[Answer]| answers.iter().filter(|answer| answer.text.contains(LOST)).count();
    for (when, answers) in [("before", &before), ("during", &during), ("after", &after)] {
        let succeeded = answers.iter().filter(|answer| answer.status == 200).count();
        println!(
            "   {when}: {succeeded} of {} succeeded, {} at that instance",
            answers.len(),
            served_by_it(answers)
        );
        hold(succeeded == answers.len(), "a request failed")?;
    }
    hold(
        served_by_it(&before) > 0 && served_by_it(&after) == 0,
        "the instance was not in use, or did not stop",
    )
}

async fn limit_a_burst(gateway: SocketAddr) -> Result {
    println!("5. A burst of 20 searches meets a limit of 5 a second.");
    let answers = try_join_all((0..20).map(|_| get(gateway, "/search?user=bob"))).await?;
    let (admitted, limited): (Vec<_>, Vec<_>) = answers.iter().partition(|answer| answer.status == 200);
    println!("   {} admitted, and {} answered like this:", admitted.len(), limited.len());
    hold(admitted.len() >= 5, "the limit's own burst was not admitted")?;
    limited.first().ok_or("nothing was limited")?.shows(429, &["rate_limited"])
}

async fn trip_a_breaker(fleet: &Fleet) -> Result {
    println!("6. The offers break. After three failures the breaker opens and degrades; then it recovers.");
    let offers = || get(fleet.gateway, "/offers?user=bob");
    fleet.offers_broken.store(true, Ordering::Relaxed);
    for _ in 0..3 {
        offers().await?.shows(500, &["broken"])?;
    }
    fleet.offers_broken.store(false, Ordering::Relaxed);
    offers().await?.shows(200, &["no offers today"])?;
    sleep(Duration::from_millis(1_100)).await;
    offers().await?.shows(200, &["3 offers"])
}

async fn evacuate(fleet: &Fleet) -> Result {
    println!("7. East is evacuated, as `liveway shift --from east --to west` does it.");
    let cart = |method| send(fleet.gateway, method, "/cart?user=alice", &[]);
    let while_writes_are_stopped = async {
        println!("   meanwhile alice can read, but not write:");
        let checked = async {
            cart(Method::GET)
                .await?
                .shows(200, &["storefront east/"])
                .and(cart(Method::POST).await?.shows(403, &["unit_unavailable"]))
        };
        checked.await.map_err(liveway::Error::Source)
    };
    let shift = Shift { from: "east".into(), to: "west".into(), percent: 100.0 };
    let evacuation = Evacuation {
        shift,
        dry_run: false,
        force: false,
        wait: Duration::ZERO,
        longest_write: Duration::ZERO,
    };
    evacuation
        .run(
            PolicyStore::Folder(fleet.policy.path().into()),
            &mut |step| println!("   shift: {step}"),
            while_writes_are_stopped,
        )
        .await?;
    // Each process takes up the new files by itself.
    sleep(Duration::from_secs(2)).await;
    println!("   now she writes in west:");
    cart(Method::POST).await?.shows(200, &["storefront west/", "orders west/"])
}
