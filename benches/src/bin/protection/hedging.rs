//! Hedging, before three instances at which one call in twenty is slow.

use std::time::Duration;

use serde_json::json;
use tower::BoxError;

use crate::instance::{Work, count_attempts, start_instances};
use crate::load::{Target, count_failed, p99};
use crate::proxy::{Proxy, envoy_retries};

const WORK: Work = Work { workers: 1_000, millis: [3, 7], slow_share: 0.05 };
const CALLS_PER_SECOND: f64 = 500.0;
const LENGTH: Duration = Duration::from_secs(20);

/// Prints the table.
pub(crate) async fn run() -> Result<(), BoxError> {
    println!("| Proxy | p99 | More attempts | Failed |\n|---|---|---|---|");
    for (name, proxy) in [("No hedging", Proxy::plain()), ("Liveway", liveway()), ("Envoy", envoy())] {
        let instances = start_instances(3, WORK)?;
        let proxy = proxy.start(&instances)?;
        let calls = Target::of(&proxy).call_at_rate(CALLS_PER_SECOND, LENGTH).await?;

        let attempts_per_call = count_attempts(&instances).await? as f64 / calls.len() as f64;
        let extra_percent = 100.0 * (attempts_per_call - 1.0);
        println!("| {name} | {:.0} ms | {extra_percent:.1}% | {} |", p99(&calls), count_failed(&calls));
    }
    Ok(())
}

fn liveway() -> Proxy {
    let cluster = json!({"type": "failover", "retryPolicy": {"retry": 1, "hedgeDelay": "20ms"}});
    Proxy::Liveway { own: json!({}), callee: json!({"clusterPolicy": cluster}) }
}

/// Envoy hedges when an attempt's timeout passes.
fn envoy() -> Proxy {
    let virtual_host = json!({"retry_policy": envoy_retries(1, "0.02s"), "hedge_policy": {"hedge_on_per_try_timeout": true}});
    Proxy::Envoy { filters: Vec::new(), virtual_host, cluster: json!({}) }
}
