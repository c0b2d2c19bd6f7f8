//! A shop in two units of two cells, with a beta lane: a gateway, an axum storefront and a tonic
//! orders service, on loopback, governed by the files in `policy/`.
//!
//! With no argument it tells a story and checks each step. `--serve` keeps it up to try by hand.

mod fleet;
mod services;
mod story;

use std::process::ExitCode;
use std::time::Duration;

use self::fleet::Fleet;

type Result<T = (), E = tower::BoxError> = std::result::Result<T, E>;

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = match Vec::from_iter(std::env::args().skip(1)).as_slice() {
        [] => tokio::time::timeout(Duration::from_secs(28), story::tell())
            .await
            .unwrap_or_else(|late| Err(late.into())),
        [flag] if flag == "--serve" => serve().await,
        _ => Err("usage: multi-unit [--serve]".into()),
    };
    outcome.inspect_err(|error| eprintln!("error: {error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

async fn serve() -> Result {
    let fleet = Fleet::start().await?;
    let (gateway, west) = (fleet.gateway, fleet.address("storefront west/west-a")?);
    println!("The shop is up. Ctrl-C stops it.\n");
    for (about, arguments) in [
        ("alice lives in east", format!("-H 'Host: shop.test' 'http://{gateway}/cart?user=alice'")),
        ("bob lives in west", format!("-H 'Host: shop.test' 'http://{gateway}/cart?user=bob'")),
        ("the beta lane", format!("-H 'Host: shop.test' -H 'x-beta: 1' 'http://{gateway}/cart?user=alice'")),
        ("west refuses alice", format!("-i -H 'x-live-uid: alice' 'http://{west}/cart'")),
        ("a burst is limited", format!("-H 'Host: shop.test' 'http://{gateway}/search?user=bob&page=[1-8]'")),
    ] {
        println!("# {about}\ncurl {arguments}\n");
    }
    println!("Status page: http://{}/", fleet.admin);
    println!("Edit the policy while it runs: {}", fleet.policy.path().display());
    Ok(tokio::signal::ctrl_c().await?)
}
