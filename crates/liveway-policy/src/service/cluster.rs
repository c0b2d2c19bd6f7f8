//! A service's `clusterPolicy`: a caller's deadlines, and what it does about failures.

use std::time::Duration;

use super::failure::{FailureFields, FailureTest};
use super::methods::Methods;
use super::setting::{implementation, time};
use crate::diagnostic::{Place, Report};
use crate::format::resilience as written;

const DEFAULT_RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// The modes by their `type`. The first is the default.
const MODES: [(&str, Mode); 3] =
    [("failfast", Mode::Failfast), ("failover", Mode::Failover), ("failsafe", Mode::Failsafe)];

/// What a caller does when an attempt fails.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// The failure is returned to the application.
    #[default]
    Failfast,
    /// The call is retried, as far as the retry policy allows.
    Failover,
    /// A call that is refused or gets no response is answered with an empty success.
    Failsafe,
}

/// A compiled `clusterPolicy`.
#[derive(Debug, Default)]
pub struct Cluster {
    pub mode: Mode,
    /// How many attempts may follow the first.
    pub retries: u32,
    /// The wait between attempts.
    pub interval: Duration,
    /// The time for the whole call, the response body included.
    pub timeout: Option<Duration>,
    /// The time for one attempt to get its response headers.
    pub attempt_timeout: Option<Duration>,
    /// How long an attempt may go without a response before another is made beside it.
    pub hedge_delay: Option<Duration>,
    /// How long a response body may stay silent.
    pub body_idle_timeout: Option<Duration>,
    /// The methods that may be retried.
    pub methods: Methods,
    /// The responses that are retried.
    pub failure: FailureTest,
    /// The place of the `retryPolicy`.
    pub(crate) at: Place,
}

impl Cluster {
    pub(super) fn compile(written: &written::ClusterPolicy, report: &mut Report) -> Self {
        let mode = implementation(&written.kind, &MODES, report);
        let Some(retry) = written.retry.value() else { return Self { mode, ..Self::default() } };

        let hedge_delay = time(&retry.hedge_delay);
        // A call that will not wait for a slow instance does not wait after a failed one either.
        let default_interval = if hedge_delay.is_some() { Duration::ZERO } else { DEFAULT_RETRY_INTERVAL };
        let cluster = Self {
            mode,
            retries: retry.retry.get().unwrap_or(0).max(0) as u32,
            interval: time(&retry.interval).unwrap_or(default_interval),
            timeout: time(&retry.timeout),
            attempt_timeout: time(&retry.attempt_timeout),
            hedge_delay,
            body_idle_timeout: time(&retry.body_idle_timeout),
            methods: Methods::new(&retry.methods, &retry.method_prefixes),
            failure: FailureTest::compile(&FailureFields::of_retry(retry), report),
            at: retry.at.clone(),
        };

        if cluster.retries > 0 {
            let retries_at = retry.retry.at(&retry.at);
            if mode == Mode::Failover {
                cluster.check_failover(retries_at, report);
            } else if written.kind.is_none() {
                let message = "nothing is retried: the cluster policy has no `type`";
                report.warn("no-effect", retries_at, message, "set it to `failover`");
            }
        }
        cluster.check_hedging(retry.hedge_delay.at(&retry.at), report);
        cluster
    }

    fn check_hedging(&self, at: &Place, report: &mut Report) {
        let Some(delay) = self.hedge_delay else { return };
        if self.mode != Mode::Failover || self.retries == 0 {
            report.warn("no-effect", at, "nothing is hedged", "set `type: failover`, and `retry` above 0");
        } else if [self.timeout, self.attempt_timeout].into_iter().flatten().any(|timeout| timeout <= delay) {
            report.warn(
                "no-effect",
                at,
                "an attempt times out before it would be hedged",
                "make `hedgeDelay` shorter",
            );
        }
    }

    /// Checks a policy under which calls are retried.
    fn check_failover(&self, at: &Place, report: &mut Report) {
        if !self.failure.is_empty() && self.methods.is_empty() {
            let message = "with no `methods`, listed errors are retried for every method, POST included";
            report.warn("retries-every-method", at, message, "list the methods that are safe to repeat");
        }
        if self.timeout.is_none() {
            report.java(at, "with no `timeout` a JoyLive caller never retries, or hangs", "set `timeout`");
        }
    }
}
