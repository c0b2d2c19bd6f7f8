//! A compiled service, and look-ups in its groups, paths and methods.

use std::sync::Arc;

use serde_json::Value as Json;

use super::auth::Authentication;
use super::effective::EffectivePolicy;
use super::health_check::HealthCheck;
use super::scope::ScopeName;
use crate::Text;
use crate::condition::Conditions;
use crate::diagnostic::Place;
use crate::format::service::ServiceType;
use crate::instance::Instance;
use crate::path::{PathTrie, normal};
use crate::request::host_key;

/// The name of a group that is given none. It always refers to the default group, too.
pub(super) const DEFAULT_GROUP: &str = "default";

/// A service with its inheritance resolved.
#[derive(Debug)]
pub struct Service {
    /// The service's name, in lower case.
    pub name: Text,
    /// The service's other names, in lower case.
    pub aliases: Vec<Text>,
    pub(crate) kind: ServiceType,
    /// Whether calls go to the host in their URL. Such a service has no instances.
    pub is_external: bool,
    /// There is always a default group, and it comes first.
    pub groups: Vec<Group>,
    /// One policy for each group, path and method. Those refer to it by its position here.
    pub effective_policies: Vec<EffectivePolicy>,
    /// Those of all effective policies, each once.
    pub authentications: Vec<Arc<Authentication>>,
    /// The route destinations of all effective policies: what each asks of an instance, and its place.
    pub(crate) destinations: Vec<(Conditions, Place)>,
    /// `authPolicy` and `authPolicies` as they are shown to people, if the service is `authorized`.
    pub(crate) shown_authentication: Vec<(&'static str, Json)>,
    pub(crate) at: Place,
}

/// A group of a service's instances, with the paths that have policies in it.
#[derive(Debug)]
pub struct Group {
    /// The group's name, in lower case.
    pub name: Text,
    /// Whether the group declares or inherits any path.
    pub has_paths: bool,
    pub health_check: Option<HealthCheck>,
    /// The effective policy for requests that match no path.
    pub(super) effective: usize,
    pub(super) paths: PathTrie<ServicePath>,
    /// The same paths as a router that ignores case sees them, if that could get a request past a permission.
    pub(super) caseless_paths: Option<PathTrie<ServicePath>>,
}

/// A path of a group.
#[derive(Clone, Debug)]
pub(super) struct ServicePath {
    /// The effective policy for requests that match no method.
    pub(super) effective: usize,
    pub(super) methods: Vec<ServiceMethod>,
}

/// An HTTP verb or an RPC method of a path.
#[derive(Clone, Debug)]
pub(super) struct ServiceMethod {
    pub(super) name: Text,
    pub(super) effective: usize,
}

impl Service {
    /// A service that has no policy.
    pub fn bare(name: &str) -> Self {
        let group = Group {
            name: DEFAULT_GROUP.into(),
            has_paths: false,
            health_check: None,
            effective: 0,
            paths: PathTrie::default(),
            caseless_paths: None,
        };
        Self {
            name: host_key(name).into(),
            aliases: Vec::new(),
            kind: ServiceType::Http,
            is_external: false,
            groups: vec![group],
            effective_policies: vec![EffectivePolicy::default()],
            authentications: Vec::new(),
            destinations: Vec::new(),
            shown_authentication: Vec::new(),
            at: Place::default(),
        }
    }

    /// Whether the service's type is `RPC_INTERFACE`.
    pub fn is_interface(&self) -> bool {
        self.kind == ServiceType::RpcInterface
    }

    /// Whether the service's type is one of the RPC types, whose paths are dotted names.
    #[inline]
    pub(crate) fn is_rpc(&self) -> bool {
        self.kind != ServiceType::Http
    }

    /// Whether instances and calls that name this group belong to the default one.
    pub(crate) fn is_default_group(&self, name: &str) -> bool {
        name.is_empty()
            || name.eq_ignore_ascii_case(DEFAULT_GROUP)
            || self.groups[0].name.eq_ignore_ascii_case(name)
    }

    /// The group with this name, or else the default one.
    pub fn group(&self, name: &str) -> &Group {
        let named = self.groups[1..].iter().find(|group| group.name.eq_ignore_ascii_case(name));
        named.unwrap_or(&self.groups[0])
    }

    /// The group that `instance` is in.
    pub fn group_of(&self, instance: &Instance) -> &Group {
        self.group(&instance.location.group)
    }

    /// The health checks of all groups.
    #[inline]
    pub fn health_checks(&self) -> impl Iterator<Item = &HealthCheck> {
        self.groups.iter().filter_map(|group| group.health_check.as_ref())
    }

    #[inline]
    pub fn has_health_checks(&self) -> bool {
        self.health_checks().next().is_some()
    }

    /// The effective policy with this name. If the name comes from another version of the service,
    /// the result is the policy that now governs the requests for that group, path and method.
    pub(crate) fn effective_policy_for(&self, name: &str) -> &EffectivePolicy {
        if let Some(named) = self.effective_policies.iter().find(|effective| effective.name == name) {
            return named;
        }

        let name = ScopeName::parse(name);
        let group = self.group(name.group);
        let index = if name.path.is_empty() {
            group.effective
        } else {
            group.find_effective(name.bare_path(), self.is_rpc(), [name.method, ""])
        };
        &self.effective_policies[index]
    }
}

impl Group {
    /// The position of the effective policy for a request. That is the policy of the first of
    /// `methods` that the path declares, or else the path's, or else the group's.
    #[inline]
    pub(super) fn find_effective(&self, path: &str, dotted: bool, methods: [&str; 2]) -> usize {
        self.effective_of(self.paths.find(path, dotted), methods)
    }

    /// The same for a path that has been looked up.
    #[inline]
    pub(super) fn effective_of(&self, path: Option<&ServicePath>, methods: [&str; 2]) -> usize {
        let Some(path) = path else { return self.effective };

        let declared = |name: &str| path.methods.iter().find(|method| method.name == normal(name));
        methods.into_iter().find_map(declared).map_or(path.effective, |method| method.effective)
    }
}
