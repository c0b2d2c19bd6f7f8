//! Checks of a service that is `external`.

use http::uri::Authority;

use super::chain::Chain;
use super::hierarchy::GroupChains;
use crate::Text;
use crate::diagnostic::{Place, Report};
use crate::format::At;
use crate::format::service::ServicePolicy;

/// Warns of a name or an alias that no URL can have as its host.
pub(super) fn check_hosts(name: &At<Text>, aliases: &[At<Text>], report: &mut Report) {
    for host in std::iter::once(name).chain(aliases) {
        if host.contains('*') || host.parse::<Authority>().is_err() {
            let message = format_args!("no URL has the host `{}`", host.value);
            let help = "write the host alone, as in `api.example.com`; list further hosts under `aliases`";
            report.warn("never-matches", &host.at, message, help);
        }
    }
}

/// Warns of the settings that calls to an external host do not follow.
pub(super) fn check_policies(group: &GroupChains, report: &mut Report) {
    // Each declaration is the strongest of some chain.
    for declaration in group.all().filter_map(Chain::strongest) {
        for (field, at) in unfollowed_settings(&declaration.policy) {
            let message = format_args!("calls to an external service do not follow `{field}`");
            report.warn("no-effect", at, message, "remove it, or list instances in place of `external`");
        }
    }
}

/// The settings that choose among instances, and those that only a server applies.
fn unfollowed_settings(policy: &ServicePolicy) -> impl Iterator<Item = (&'static str, &Place)> {
    let retry = policy.cluster.value().and_then(|cluster| cluster.retry.value()).or(policy.old_retry.value());
    let settings = [
        ("hedgeDelay", retry.and_then(|retry| retry.hedge_delay.as_ref()).map(|delay| &delay.at)),
        ("livePolicy", policy.live.as_ref().map(|live| &live.at)),
        ("lanePolicies", policy.lanes.first().map(|lanes| &lanes.at)),
        ("loadBalancePolicy", policy.balance.as_ref().map(|balance| &balance.at)),
        ("healthPolicy", policy.health.as_ref().map(|health| &health.at)),
        ("routePolicies", policy.routes.first().map(|route| &route.at)),
        ("concurrencyLimitPolicies", policy.concurrency_limits.first().map(|limit| &limit.at)),
        ("loadLimitPolicies", policy.load_limits.first().map(|limit| &limit.at)),
        ("permissionPolicies", policy.permissions.first().map(|permission| &permission.at)),
    ];
    settings.into_iter().filter_map(|(field, at)| Some((field, at?)))
}
