//! The resolved policy of one group, path or method.

use std::sync::Arc;

use serde_json::Value as Json;

use super::routing::{LanePolicy, TagRule};
use super::scope::{Chain, Scope};
use super::{Balance, Breaker, Cluster, ConcurrencyLimit, Fault, Level, Live, RateLimit};
use crate::Text;
use crate::compiler::Compiler;
use crate::condition::Conditions;
use crate::diagnostic::Place;
use crate::format::resilience::{ClusterPolicy, Verdict};
use crate::format::service::ServicePolicy;
use crate::format::{At, Field, Opt};
use crate::keys::Keys;
use crate::refusal::{Reason, Refusal};
use crate::request::Request;

#[derive(Debug, Default)]
pub struct EffectivePolicy {
    /// Its position among the service's nodes.
    pub index: usize,
    /// Its group, path and method. State that belongs to the node is kept under this name.
    pub name: Text,
    pub live: Live,
    pub cluster: Cluster,
    pub balance: Balance,
    pub rate_limits: Vec<RateLimit>,
    pub concurrency_limits: Vec<ConcurrencyLimit>,
    pub breakers: Vec<Breaker>,
    pub faults: Vec<Fault>,
    /// Whether a permission or a limit has conditions, which may read the routing keys.
    pub has_inbound_conditions: bool,
    pub has_instance_breakers: bool,
    pub(crate) any_lane: bool,
    pub(crate) lanes: Vec<LanePolicy>,
    pub(crate) routes: Vec<TagRule>,
    pub(crate) min_healthy_percent: u64,
    permissions: Vec<(Verdict, Conditions)>,
    chain: Chain,
}

/// Moves what an old release kept elsewhere to where it belongs.
fn modernise(policy: &ServicePolicy) -> ServicePolicy {
    let mut policy = policy.clone();
    if let Some(old) = policy.old_retry.0.take() {
        let cluster =
            ClusterPolicy { at: old.at.clone(), kind: Opt::default(), retry: Opt(Some(old.clone())) };
        policy.cluster.inherit(&Opt(Some(At { value: cluster, at: old.at })));
    }
    policy
}

/// Objects are merged field by field and lists taken whole, but for lane policies, which are
/// merged by their lane space.
pub(super) fn merge(chain: &Chain) -> ServicePolicy {
    let mut merged = ServicePolicy::default();
    for (_, parent) in chain {
        let mut lanes = merged.lanes.to_vec();
        for inherited in parent.lanes.iter() {
            match lanes.iter_mut().find(|own| own.space.text() == inherited.space.text()) {
                Some(own) => own.inherit(inherited),
                None => lanes.push(inherited.clone()),
            }
        }
        merged.inherit(&modernise(parent));
        merged.lanes = lanes.into();
    }
    merged
}

/// The leaves of a policy's JSON, by dotted name. A list is one leaf.
pub(super) fn settings(policy: &Json) -> Vec<(String, Json)> {
    let fields = policy.as_object().into_iter().flatten();
    let leaves = fields.flat_map(|(name, value)| match value {
        Json::Object(_) => {
            settings(value).into_iter().map(|(inner, value)| (format!("{name}.{inner}"), value)).collect()
        }
        _ => vec![(name.clone(), value.clone())],
    });
    leaves.collect()
}

impl EffectivePolicy {
    pub(super) fn compile(
        chain: &Chain,
        scope: &Scope<'_>,
        destinations: &mut Vec<(Conditions, Place)>,
        compiler: &mut Compiler,
    ) -> Self {
        let policy = merge(chain);
        if let Some(old) = &policy.auth_policy.0 {
            let help = "authenticate in the application or a proxy, and remove this";
            compiler.report.error("unsupported", &old.at, "Liveway does not authenticate callers", help);
        }
        let mut permissions = Vec::new();
        for permission in policy.permissions.iter() {
            let when = Conditions::on_requests(&permission.conditions, &permission.relation, compiler);
            let (report, at) = (&mut compiler.report, &permission.at);
            match permission.verdict.get() {
                None => {
                    report.error("missing-field", at, "the permission has no `type`", "write ALLOW or DENY")
                }
                Some(Verdict::Deny) if when.has_unknown() => {
                    report.error(
                        "never-matches",
                        at,
                        "this DENY has a condition that never matches, and would let callers in",
                        "correct it",
                    );
                }
                Some(verdict) => permissions.push((verdict, when)),
            }
        }
        let breakers = Breaker::compile(&policy.breakers, scope, &mut compiler.report);
        let own_rates = scope.declares(chain, |policy| !policy.rate_limits.is_empty());
        let own_concurrency = scope.declares(chain, |policy| !policy.concurrency_limits.is_empty());
        Self {
            has_inbound_conditions: !policy.permissions.is_empty()
                || policy.rate_limits.iter().any(|limit| !limit.conditions.is_empty())
                || policy.concurrency_limits.iter().any(|limit| !limit.conditions.is_empty()),
            index: scope.index,
            name: scope.name().into(),
            live: policy
                .live
                .as_ref()
                .map(|live| Live::compile(live, scope, &mut compiler.report))
                .unwrap_or_default(),
            cluster: policy
                .cluster
                .as_ref()
                .map(|cluster| Cluster::compile(cluster, &mut compiler.report))
                .unwrap_or_default(),
            balance: policy
                .balance
                .as_ref()
                .map(|balance| Balance::compile(balance, &mut compiler.report))
                .unwrap_or_default(),
            rate_limits: RateLimit::compile(&policy.rate_limits, own_rates, scope, compiler),
            concurrency_limits: ConcurrencyLimit::compile(
                &policy.concurrency_limits,
                own_concurrency,
                scope,
                compiler,
            ),
            has_instance_breakers: breakers.iter().any(|breaker| breaker.level == Level::Instance),
            breakers,
            faults: policy.faults.iter().filter_map(|fault| Fault::compile(fault, compiler)).collect(),
            any_lane: policy.auto_lane.get() == Some(false),
            lanes: policy
                .lanes
                .iter()
                .map(|lanes| LanePolicy::compile(lanes, scope, &mut compiler.report))
                .collect(),
            routes: TagRule::compile(&policy.routes, destinations, compiler),
            min_healthy_percent: policy
                .health
                .as_ref()
                .and_then(|health| health.min_percent.get())
                .unwrap_or(0)
                .clamp(0, 100) as u64,
            permissions,
            chain: chain.clone(),
        }
    }

    /// Any matching DENY refuses; if there is an ALLOW, one must match.
    pub fn permit(&self, request: &Request<'_>, keys: &Keys) -> Result<(), Refusal> {
        let mut allowed = None;
        for (verdict, when) in &self.permissions {
            if request.connection.client.is_none() && when.reads_client_ip() {
                return Err(Refusal::from(Reason::PermissionDenied)
                    .because("A permission policy needs the client's address, which is unknown."));
            }
            match (verdict, when.matches(request, keys)) {
                (Verdict::Deny, true) => return Err(Reason::PermissionDenied.into()),
                (Verdict::Deny, false) => {}
                (Verdict::Allow, matches) => allowed = Some(matches || allowed == Some(true)),
            }
        }
        if allowed == Some(false) { Err(Reason::PermissionDenied.into()) } else { Ok(()) }
    }

    /// Each setting in force: its dotted name, its value and the level that it came from.
    pub fn settings(&self) -> Vec<(String, Json, Arc<str>)> {
        let levels: Vec<_> =
            self.chain.iter().map(|(level, policy)| (level, settings(&modernise(policy).json()))).collect();
        let with_level = |(name, value): (String, Json)| {
            let (level, _) = levels.iter().find(|(_, own)| own.iter().any(|(other, _)| *other == name))?;
            Some((name, value, Arc::clone(level)))
        };
        settings(&merge(&self.chain).json()).into_iter().filter_map(with_level).collect()
    }
}
