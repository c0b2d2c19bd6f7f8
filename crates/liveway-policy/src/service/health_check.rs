//! A group's `healthPolicy.check`.

use std::time::Duration;

use http::uri::PathAndQuery;

use super::chain::{Chain, Origin};
use super::hierarchy::GroupChains;
use super::setting::{count, time};
use crate::Text;
use crate::diagnostic::Report;
use crate::format::service as written;

const DEFAULT_INTERVAL: Duration = Duration::from_secs(5);
const MIN_INTERVAL: Duration = Duration::from_millis(10);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const DEFAULT_UNHEALTHY_AFTER: u32 = 2;
const DEFAULT_HEALTHY_AFTER: u32 = 1;
const UNIT_HELP: &str = "a bare number is of milliseconds: write `5s` for seconds";

/// How callers ask a group's instances whether they are healthy.
#[derive(Debug)]
pub struct HealthCheck {
    pub request: HealthRequest,
    pub interval: Duration,
    pub timeout: Duration,
    /// How many failures in a row make an instance unhealthy.
    pub unhealthy_after: u32,
    /// How many passes in a row make it healthy again.
    pub healthy_after: u32,
}

#[derive(Debug)]
pub enum HealthRequest {
    Get(PathAndQuery),
    /// The name is empty for the whole server.
    Grpc {
        service: Text,
    },
}

impl HealthCheck {
    /// The check of a group. An instance has one health, so a path or a method cannot have a check of its own.
    pub(super) fn of_group(group: &GroupChains, report: &mut Report) -> Option<Self> {
        for declaration in group.all().filter_map(Chain::strongest) {
            let check = declaration.policy.health.value().and_then(|health| health.check.as_ref());
            if let Some(check) = check
                && !matches!(declaration.origin, Origin::Group { .. })
            {
                let message = "a path or a method cannot have a health check of its own";
                report.warn(
                    "no-effect",
                    &check.at,
                    message,
                    "move it to the policy of the service or the group",
                );
            }
        }

        let policy = group.chain.merge();
        Self::compile(policy.health.value()?.check.value()?, report)
    }

    /// Returns `None` only after reporting an error.
    fn compile(check: &written::HealthCheck, report: &mut Report) -> Option<Self> {
        let interval = time(&check.interval).unwrap_or(DEFAULT_INTERVAL);
        if interval < MIN_INTERVAL {
            report.warn(
                "suspicious-unit",
                check.interval.at(&check.at),
                "an interval under 10 ms counts as 10 ms",
                UNIT_HELP,
            );
        }

        let timeout = time(&check.timeout).unwrap_or(DEFAULT_TIMEOUT);
        if timeout < MIN_INTERVAL {
            report.warn(
                "suspicious-unit",
                check.timeout.at(&check.at),
                "few checks will pass within 10 ms",
                UNIT_HELP,
            );
        }

        Some(Self {
            request: HealthRequest::compile(check, report)?,
            interval: interval.max(MIN_INTERVAL),
            timeout,
            unhealthy_after: count(&check.unhealthy_after).unwrap_or(DEFAULT_UNHEALTHY_AFTER),
            healthy_after: count(&check.healthy_after).unwrap_or(DEFAULT_HEALTHY_AFTER),
        })
    }
}

impl HealthRequest {
    fn compile(check: &written::HealthCheck, report: &mut Report) -> Option<Self> {
        match (check.path.given(), check.grpc_service.value()) {
            (None, Some(service)) => Some(Self::Grpc { service: service.clone() }),
            (Some(path), None) => {
                let parsed = path.parse().ok().filter(|_| path.starts_with('/'));
                if parsed.is_none() {
                    let message = format_args!("`{}` is not a path", path.value);
                    report.error("wrong-type", &path.at, message, "start it with `/`, and escape any spaces");
                }
                parsed.map(Self::Get)
            }
            (None, None) | (Some(_), Some(_)) => {
                let message = "a health check needs either `path` or `grpcService`";
                report.error(
                    "missing-field",
                    &check.at,
                    message,
                    "give one; `grpcService: ''` asks about the whole server",
                );
                None
            }
        }
    }
}
