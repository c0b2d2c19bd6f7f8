//! Retries and quick ejection, when one of three instances goes wrong under load.

use std::time::Duration;

use serde_json::json;
use tokio::time::{Instant, sleep};
use tower::BoxError;

use crate::instance::{Work, start_instances};
use crate::load::{Call, Target, count_failed, goodput};
use crate::proxy::{Proxy, envoy_retries};

const WORK: Work = Work { workers: 1_000, millis: [5, 15], slow_share: 0.0 };
const CLIENTS: usize = 16;
const BEFORE: Duration = Duration::from_secs(5);
/// Long enough for the ejected instance to be tried again.
const AFTER: Duration = Duration::from_secs(15);
/// Throughput is back from the first of so many slots in a row that each have this share of what it was.
const SLOT: Duration = Duration::from_millis(100);
const SLOTS_IN_A_ROW: usize = 5;
const RECOVERED_SHARE: f64 = 0.9;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Killed,
    Hangs,
    Answers500,
}

/// Prints the table.
pub(crate) async fn run() -> Result<(), BoxError> {
    println!("| Fault | Proxy | Calls | Failed | Throughput is back after | Throughput in the next 15 s |");
    println!("|---|---|---|---|---|---|");
    for fault in [Fault::Killed, Fault::Hangs, Fault::Answers500] {
        for (name, proxy) in [("Liveway", liveway()), ("Envoy", envoy())] {
            let (calls, fault_at) = call_through_fault(&proxy, fault).await?;
            let before = goodput(&calls, fault_at - BEFORE, BEFORE);
            let percent = 100.0 * goodput(&calls, fault_at, AFTER) / before;
            let back = match recovery(&calls, fault_at, before) {
                Some(time) => format!("{:.1} s", time.as_secs_f64()),
                None => "never".to_owned(),
            };
            println!(
                "| {fault:?} | {name} | {} | {} | {back} | {percent:.0}% |",
                calls.len(),
                count_failed(&calls)
            );
        }
    }
    Ok(())
}

/// All the calls of one run, and when its fault began.
async fn call_through_fault(proxy: &Proxy, fault: Fault) -> Result<(Vec<Call>, Instant), BoxError> {
    let mut instances = start_instances(3, WORK)?;
    let proxy = proxy.start(&instances)?;
    let target = Target::of(&proxy);

    let cause_fault = async {
        sleep(BEFORE).await;
        let fault_at = Instant::now();
        match fault {
            Fault::Killed => drop(instances.remove(0)),
            Fault::Hangs => drop(Target::of(&instances[0]).get("/fault/hang").await?),
            Fault::Answers500 => drop(Target::of(&instances[0]).get("/fault/fail").await?),
        }
        Ok::<_, BoxError>(fault_at)
    };
    let (calls, fault_at) = tokio::join!(target.call_in_turn(CLIENTS, BEFORE + AFTER), cause_fault);
    Ok((calls, fault_at?))
}

fn recovery(calls: &[Call], fault_at: Instant, before: f64) -> Option<Duration> {
    let slots = Vec::from_iter((0..).map(|number| SLOT * number).take_while(|&start| start < AFTER));
    let is_back = |&start: &Duration| goodput(calls, fault_at + start, SLOT) >= RECOVERED_SHARE * before;
    slots.windows(SLOTS_IN_A_ROW).find(|row| row.iter().all(is_back)).map(|row| row[0])
}

/// The manual's policy.
fn liveway() -> Proxy {
    let codes = [500, 502, 503];
    let retries = json!({"retry": 2, "interval": "1ms", "attemptTimeout": "250ms", "methods": ["GET"], "errorCodes": codes});
    let breaker = json!({"level": "INSTANCE", "errorCodes": codes, "consecutiveFailures": 5, "waitDurationInOpenState": "10s"});
    let callee = json!({"clusterPolicy": {"type": "failover", "retryPolicy": retries}, "circuitBreakPolicies": [breaker]});
    Proxy::Liveway { own: json!({}), callee }
}

fn envoy() -> Proxy {
    let ejection = json!({"consecutive_5xx": 5, "base_ejection_time": "10s", "max_ejection_percent": 50});
    Proxy::Envoy {
        filters: Vec::new(),
        virtual_host: json!({"retry_policy": envoy_retries(2, "0.25s")}),
        cluster: json!({"outlier_detection": ejection}),
    }
}
