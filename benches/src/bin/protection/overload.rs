//! An adaptive limit before a service that gets half of what it can serve, and then three times as much.

use std::time::Duration;

use serde_json::json;
use tokio::time::Instant;
use tower::BoxError;

use crate::instance::{Work, start_instances};
use crate::load::{Target, count_failed, goodput, p99};
use crate::proxy::{Proxy, envoy_extension};

const WORK: Work = Work { workers: 8, millis: [15, 25], slow_share: 0.0 };
const CEILING: u32 = 1_000;
const CALM: Duration = Duration::from_secs(10);
const OVERLOAD: Duration = Duration::from_secs(60);
/// The first part of the overload, in which a limit has yet to be found.
const ONSET: Duration = Duration::from_secs(2);

/// Prints the table.
pub(crate) async fn run() -> Result<(), BoxError> {
    let instances = start_instances(1, WORK)?;
    let start = Instant::now();
    let calls = Target::of(&instances[0]).call_in_turn(2 * WORK.workers, CALM).await;
    let peak = goodput(&calls, start, CALM);
    println!("The service's peak is {peak:.0} calls a second.\n");

    println!(
        "| Proxy | Unloaded p99 | Refused at ½× | Goodput at 3× | p99 at 3× | The same, from 2 s on | Refused at ½×, after |"
    );
    println!("|---|---|---|---|---|---|---|");
    for (name, proxy) in [("No limit", Proxy::plain()), ("Liveway", liveway()), ("Envoy", envoy())] {
        let proxy = proxy.start(&instances)?;
        let target = Target::of(&proxy);
        let unloaded = p99(&target.call_in_turn(1, CALM).await);
        let refused_before = count_failed(&target.call_at_rate(peak / 2.0, CALM).await?);

        let start = Instant::now();
        let calls = target.call_at_rate(peak * 3.0, OVERLOAD).await?;
        let percent = 100.0 * goodput(&calls, start, OVERLOAD) / peak;
        let whole = p99(&calls);
        let settled = p99(calls.iter().filter(|call| call.started > start + ONSET));

        let refused_after = count_failed(&target.call_at_rate(peak / 2.0, CALM).await?);
        println!(
            "| {name} | {unloaded:.0} ms | {refused_before} | {percent:.0}% | {whole:.0} ms | {settled:.0} ms | {refused_after} |"
        );
    }
    Ok(())
}

fn liveway() -> Proxy {
    let limit = json!({"realizeType": "Adaptive", "maxConcurrency": CEILING});
    Proxy::Liveway { own: json!({"concurrencyLimitPolicies": [limit]}), callee: json!({}) }
}

/// The two intervals have no default, and are those of Envoy's own example.
fn envoy() -> Proxy {
    let limit = envoy_extension(
        "envoy.filters.http.adaptive_concurrency",
        "filters.http.adaptive_concurrency.v3.AdaptiveConcurrency",
        json!({"gradient_controller_config": {
            "concurrency_limit_params": {"concurrency_update_interval": "0.1s", "max_concurrency_limit": CEILING},
            "min_rtt_calc_params": {"interval": "60s"},
        }}),
    );
    Proxy::Envoy { filters: vec![limit], virtual_host: json!({}), cluster: json!({}) }
}
