//! A shop in two units of two cells, with a beta lane: a gateway, an axum storefront and a tonic
//! orders service, on loopback, governed by the files in `policy/`.
//!
//! With no argument it tells a story and checks each step. `--serve` keeps it up to try by hand, and
//! `--evacuation` takes only the story's last step. With `--etcd` the policy is in an etcd that the demo starts.

mod client;
mod error;
#[cfg(feature = "etcd")]
mod etcd;
mod evacuation;
mod fleet;
mod ledger;
mod policy_home;
mod services;
mod story;
mod traces;

use std::process::ExitCode;
use std::time::Duration;

use tokio::time::timeout;

use self::error::Result;
use self::fleet::Fleet;

/// A story that takes longer has hung.
const STORY_TIMEOUT: Duration = Duration::from_secs(90);

#[tokio::main]
async fn main() -> ExitCode {
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run() -> Result {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let in_etcd = arguments.iter().any(|flag| flag == "--etcd");
    let others: Vec<&str> = arguments.iter().map(String::as_str).filter(|flag| *flag != "--etcd").collect();
    match others[..] {
        [] => timeout(STORY_TIMEOUT, story::tell(in_etcd)).await?,
        ["--evacuation"] => {
            timeout(STORY_TIMEOUT, evacuation::evacuate(&Fleet::start(in_etcd).await?)).await?
        }
        ["--serve"] => serve(in_etcd).await,
        _ => Err("usage: multi-unit [--etcd] [--serve | --evacuation]".into()),
    }
}

/// Starts the shop, prints requests to try, and waits for Ctrl-C.
async fn serve(in_etcd: bool) -> Result {
    let fleet = Fleet::start(in_etcd).await?;
    let gateway = fleet.gateway;
    let west = fleet.address("storefront west/west-a")?;
    println!("The shop is up. Ctrl-C stops it.\n");

    let suggestions = [
        ("alice lives in east", format!("-H 'Host: shop.test' 'http://{gateway}/cart?user=alice'")),
        ("bob lives in west", format!("-H 'Host: shop.test' 'http://{gateway}/cart?user=bob'")),
        ("the beta lane", format!("-H 'Host: shop.test' -H 'x-beta: 1' 'http://{gateway}/cart?user=alice'")),
        ("west refuses alice", format!("-i -H 'x-live-uid: alice' 'http://{west}/cart'")),
        ("a burst is limited", format!("-H 'Host: shop.test' 'http://{gateway}/search?user=bob&page=[1-8]'")),
    ];
    for (about, arguments) in suggestions {
        println!("# {about}\ncurl {arguments}\n");
    }

    println!("Status page: http://{}/", fleet.admin);
    println!("Edit the policy while it runs: {}", fleet.policy);
    Ok(tokio::signal::ctrl_c().await?)
}
