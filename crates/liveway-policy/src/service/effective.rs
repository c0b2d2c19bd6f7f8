//! The effective policy of one group, path or method.

use std::sync::Arc;

use serde_json::Value as Json;

use super::auth::{Authentication, Authentications};
use super::balance::Balance;
use super::breaker::Breaker;
use super::chain::Chain;
use super::cluster::Cluster;
use super::concurrency_limit::ConcurrencyLimit;
use super::fault::Fault;
use super::lane::LanePolicy;
use super::live::Live;
use super::load_limit::LoadLimit;
use super::per::Per;
use super::permission::Permissions;
use super::rate_limit::RateLimit;
use super::scope::{Scope, ScopeName};
use super::tag_rule::TagRule;
use crate::Text;
use crate::compiler::Compiler;
use crate::condition::Conditions;
use crate::diagnostic::Place;
use crate::format::resilience::Level;
use crate::format::service::{ServicePolicy, UnitPolicy};
use crate::keys::Keys;
use crate::refusal::Refusal;
use crate::request::Request;

/// Everything that applies to the requests of one group, path or method, with inheritance resolved.
#[derive(Debug, Default)]
pub struct EffectivePolicy {
    /// Its position in `Service::effective_policies`.
    pub index: usize,
    /// Its group, path and method. State that belongs to this policy is kept under this name.
    pub name: Text,
    /// `None` if callers need not authenticate.
    pub authentication: Option<Arc<Authentication>>,
    pub live: Live,
    pub cluster: Cluster,
    pub balance: Balance,
    pub rate_limits: Vec<RateLimit>,
    pub concurrency_limits: Vec<ConcurrencyLimit>,
    pub load_limits: Vec<LoadLimit>,
    pub breakers: Vec<Breaker>,
    pub faults: Vec<Fault>,
    /// Whether there is authentication, a permission, or a limit with conditions or `per`. Each may read the routing keys.
    pub has_inbound_conditions: bool,
    /// Whether a limit is `per` client address.
    pub limits_by_client_ip: bool,
    /// Whether any of `breakers` has the level INSTANCE.
    pub has_instance_breakers: bool,
    /// Whether `autoLaneEnabled` is false, so that a call that is not redirected may go to any lane.
    pub(crate) any_lane: bool,
    pub(crate) lanes: Vec<LanePolicy>,
    /// The tag rules of all route policies, in the order in which they are tried.
    pub(crate) routes: Vec<TagRule>,
    /// If a smaller share of the instances is healthy, the unhealthy ones are used too.
    pub(crate) min_healthy_percent: Option<u64>,
    permissions: Permissions,
    /// The chain is kept so that [`Self::settings`] can say where each setting came from.
    chain: Chain,
}

impl EffectivePolicy {
    /// Merges and compiles a chain. Route destinations that are new to the service are added to
    /// `destinations`.
    pub(super) fn compile(
        chain: &Chain,
        scope: &Scope<'_>,
        destinations: &mut Vec<(Conditions, Place)>,
        authentications: &mut Authentications,
        compiler: &mut Compiler,
    ) -> Self {
        let policy = chain.merge();
        let authentication = authentications.of_policy(&policy, compiler);
        let permissions = Permissions::compile(&policy.permissions, compiler);

        let report = &mut compiler.report;
        let breakers = Breaker::compile_all(&policy.breakers, scope, report);
        let live = policy.live.value().map(|live| Live::compile(live, scope, report));
        let cluster = policy.cluster.value().map(|cluster| Cluster::compile(cluster, report));
        let balance = policy.balance.value().map(|balance| Balance::compile(balance, report));

        let own = scope.own_policy(chain);
        let declares_rates = own.is_some_and(|own| !own.rate_limits.is_empty());
        let declares_concurrency = own.is_some_and(|own| !own.concurrency_limits.is_empty());
        let rate_limits = RateLimit::compile_all(&policy.rate_limits, declares_rates, scope, compiler);
        let concurrency_limits =
            ConcurrencyLimit::compile_all(&policy.concurrency_limits, declares_concurrency, scope, compiler);

        let rate_keys = rate_limits.iter().flat_map(|limit| &limit.per);
        let concurrency_keys = concurrency_limits.iter().flat_map(|limit| &limit.per);
        let limits_by_client_ip = rate_keys.chain(concurrency_keys).any(Per::reads_client_ip);

        let load_limits =
            policy.load_limits.iter().map(|limit| LoadLimit::compile(limit, compiler)).collect();
        let faults = Fault::compile_all(&policy.faults, compiler);
        let lanes = LanePolicy::compile_all(&policy.lanes, scope.lanes, &mut compiler.report);
        let routes = TagRule::compile_all(&policy.routes, destinations, compiler);

        Self {
            index: scope.index,
            name: scope.name.to_string().into(),
            has_inbound_conditions: authentication.is_some() || has_inbound_conditions(&policy),
            authentication,
            live: live.unwrap_or_default(),
            cluster: cluster.unwrap_or_default(),
            balance: balance.unwrap_or_default(),
            rate_limits,
            concurrency_limits,
            load_limits,
            has_instance_breakers: breakers.iter().any(|breaker| breaker.level == Level::Instance),
            breakers,
            faults,
            limits_by_client_ip,
            any_lane: policy.auto_lane.get() == Some(false),
            lanes,
            routes,
            min_healthy_percent: min_healthy_percent(&policy),
            permissions,
            chain: chain.clone(),
        }
    }

    /// Applies the permissions to a request. Any matching DENY refuses it. If there is an ALLOW, one
    /// must match.
    pub fn permit(&self, request: &Request<'_>, keys: &Keys) -> Result<(), Refusal> {
        self.permissions.check(request, keys)
    }

    /// The path that it is for, or `""` if it is for a whole group.
    pub(crate) fn path(&self) -> &str {
        ScopeName::parse(&self.name).bare_path()
    }

    /// Whether it keeps some requests out, by authentication or by a permission.
    pub(crate) fn has_access_rules(&self) -> bool {
        self.authentication.is_some() || !self.permissions.is_empty()
    }

    /// Whether a request that passes this authentication and these permissions would pass those of `other`.
    pub(super) fn has_access_rules_of(&self, other: &Self) -> bool {
        let has_authentication = other
            .authentication
            .as_ref()
            .is_none_or(|theirs| self.authentication.as_ref().is_some_and(|own| Arc::ptr_eq(own, theirs)));
        let has_permissions = self.index == other.index
            || other.permissions.is_empty()
            || self.permissions == other.permissions;
        has_authentication && has_permissions
    }

    /// Whether a call under this policy keeps to the unit and the lane that `other` asks for.
    pub(super) fn has_routing_of(&self, other: &Self) -> bool {
        let keeps_unit = match other.live.unit_policy {
            // With no policy, a gateway may still send a user home.
            None => !matches!(self.live.unit_policy, Some(UnitPolicy::None | UnitPolicy::PreferLocal)),
            asked => asked == self.live.unit_policy,
        };
        let keeps_user = other.live.expression.is_none() || self.live.expression.is_some();
        let keeps_lane =
            (other.lanes.is_empty() || other.lanes == self.lanes) && (other.any_lane || !self.any_lane);
        keeps_unit && keeps_user && keeps_lane
    }

    /// Each setting in force: its dotted name, its value, and the group, path or method that it was
    /// declared on.
    pub fn settings(&self) -> Vec<(String, Json, Arc<str>)> {
        let settings = self.chain.settings_with_origins().into_iter();
        settings.map(|(setting, origin)| (setting.name, setting.value, origin.to_string().into())).collect()
    }
}

fn has_inbound_conditions(policy: &ServicePolicy) -> bool {
    !policy.permissions.is_empty()
        || policy.load_limits.iter().any(|limit| !limit.conditions.is_empty())
        || policy.rate_limits.iter().any(|limit| !limit.conditions.is_empty() || !limit.per.is_empty())
        || policy.concurrency_limits.iter().any(|limit| !limit.conditions.is_empty() || !limit.per.is_empty())
}

fn min_healthy_percent(policy: &ServicePolicy) -> Option<u64> {
    let percent = policy.health.value().and_then(|health| health.min_percent.get());
    percent.map(|percent| percent.clamp(0, 100) as u64)
}
