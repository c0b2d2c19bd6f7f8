//! Services: the group, path and method hierarchy, with inheritance resolved.

mod breaker;
mod cluster;
mod effective;
mod failure;
mod hierarchy;
mod limit;
mod routing;
mod scope;
mod setting;

use std::sync::Arc;

pub use self::breaker::{Breaker, BreakerSettings, Degrade, Level, Span};
pub use self::cluster::{Cluster, Fault, Methods, Mode};
pub use self::effective::EffectivePolicy;
pub use self::failure::{Answer, FailureTest};
pub use self::limit::{Algorithm, ConcurrencyLimit, RateLimit, RedisServer, Window};
pub use self::routing::{Balance, Balancer, Live, Sticky, UnitPolicy};
use crate::compiler::Compiler;
use crate::condition::Conditions;
use crate::diagnostic::Place;
use crate::format::service::ServiceType;
use crate::lane::Lanes;
use crate::path::{PathTrie, normal};
use crate::request::{Request, host_key};
use crate::space::{Spaces, warn_replaces};
use crate::{Map, Text};

const VERBS: [&str; 9] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT"];

#[derive(Debug)]
pub struct Service {
    /// In lower case.
    pub name: Text,
    /// In lower case.
    pub aliases: Vec<Text>,
    pub(crate) kind: ServiceType,
    /// The default group comes first.
    pub groups: Vec<Group>,
    pub effective_policies: Vec<EffectivePolicy>,
    /// What the route destinations of all nodes ask of an instance.
    pub(crate) destinations: Vec<(Conditions, Place)>,
    pub(crate) at: Place,
}

#[derive(Debug)]
pub struct Group {
    /// In lower case.
    pub name: Text,
    pub has_paths: bool,
    effective: usize,
    paths: PathTrie<ServicePath>,
}

#[derive(Debug)]
struct ServicePath {
    effective: usize,
    methods: Vec<(Text, usize)>,
}

/// The one policy that governs a request.
#[derive(Clone, Copy, Debug)]
pub struct Governed<'s, 'r> {
    pub effective: &'s EffectivePolicy,
    /// The RPC method or else the HTTP verb.
    pub method: &'r str,
    pub write: bool,
}

impl Service {
    /// A service that has instances and no policy.
    pub fn bare(name: &str) -> Self {
        let group =
            Group { name: "default".into(), has_paths: false, effective: 0, paths: PathTrie::default() };
        let (groups, effective_policies) = (vec![group], vec![EffectivePolicy::default()]);
        Self {
            name: host_key(name).into(),
            aliases: Vec::new(),
            kind: ServiceType::Http,
            groups,
            effective_policies,
            destinations: Vec::new(),
            at: Place::default(),
        }
    }

    pub fn is_interface(&self) -> bool {
        self.kind == ServiceType::RpcInterface
    }

    /// Whether instances and calls that name this group belong to the default one.
    pub(crate) fn is_default_group(&self, name: &str) -> bool {
        name.is_empty()
            || name.eq_ignore_ascii_case("default")
            || self.groups[0].name.eq_ignore_ascii_case(name)
    }

    /// The group with this name, or else the default one.
    pub fn group(&self, name: &str) -> &Group {
        self.groups[1..].iter().find(|group| group.name.eq_ignore_ascii_case(name)).unwrap_or(&self.groups[0])
    }

    /// An RPC service is matched by its URL whatever the content type, since servers such as tonic
    /// do not look at that either. To an HTTP service, any client can send gRPC's content type: that
    /// must not pass a request off as another verb's, or as no write.
    #[inline]
    pub fn govern<'s, 'r>(&'s self, group: &Group, request: &Request<'r>, grpc: bool) -> Governed<'s, 'r> {
        let (path, verb) = (request.uri.path(), request.method.as_str());
        let dotted = self.kind != ServiceType::Http;
        let is_rpc = |(service, method): &(&str, &str)| {
            dotted || verb == "POST" && !service.contains('/') && !VERBS.contains(&&*normal(method))
        };
        let rpc = (dotted || grpc).then(|| path.trim_matches('/').rsplit_once('/').filter(is_rpc)).flatten();
        let (path, method) = match (self.kind, rpc) {
            (_, None) => (path, verb),
            (ServiceType::Http, Some((_, method))) => (path, method),
            (ServiceType::RpcApp, Some(rpc)) => rpc,
            (ServiceType::RpcInterface, Some((_, method))) => ("/", method),
        };
        let effective = &self.effective_policies[group.node_of(path, dotted, [method, verb])];
        // What may be either an RPC or not is a write if it is one as either.
        let other = || match rpc {
            Some((service, _)) => (!dotted && !service.contains('.')).then_some(verb),
            None => path.trim_end_matches('/').rsplit('/').next().filter(|_| grpc),
        };
        let write = effective.live.writes.as_ref().is_some_and(|writes| {
            [method].into_iter().chain(other()).any(|name| writes.allows(&normal(name)))
        });
        Governed { effective, method, write }
    }

    /// The node that governs the requests for which a node with this name, here or in another version
    /// of the service, was declared.
    pub(crate) fn node_for(&self, name: &str) -> &EffectivePolicy {
        self.effective_policies.iter().find(|effective| effective.name == name).unwrap_or_else(|| {
            let mut words = name.split(' ');
            let [group, path, method] = std::array::from_fn(|_| words.next().unwrap_or_default());
            let (group, dotted) = (self.group(group), self.kind != ServiceType::Http);
            &self.effective_policies[if path.is_empty() {
                group.effective
            } else {
                group.node_of(path.trim_start_matches('='), dotted, [method, ""])
            }]
        })
    }
}

impl Group {
    /// The node of the first of `methods` that the path declares, or else the path's or its own.
    #[inline]
    fn node_of(&self, path: &str, dotted: bool, methods: [&str; 2]) -> usize {
        self.paths.find(path, dotted).map_or(self.effective, |path| {
            let named = |name: &str| path.methods.iter().find(|(own, _)| *own == normal(name));
            methods.into_iter().find_map(named).map_or(path.effective, |(_, effective)| *effective)
        })
    }
}

/// All services that have a policy.
#[derive(Debug, Default)]
pub struct Services {
    pub list: Vec<Arc<Service>>,
    /// Names and aliases.
    names: Map<Text, usize>,
}

impl Services {
    pub(crate) fn compile<'a>(
        written: impl Iterator<Item = &'a crate::format::service::Service>,
        spaces: &Spaces,
        lanes: &Lanes,
        compiler: &mut Compiler,
    ) -> Self {
        let (mut services, mut aliases) = (Self::default(), Vec::new());
        for service in written {
            let Some(name) = service.name.required("name", &service.at, &mut compiler.report) else {
                continue;
            };
            let compiled = Arc::new(hierarchy::compile(name, service, spaces, lanes, compiler));
            let index = *services.names.entry(compiled.name.clone()).or_insert(services.list.len());
            if let Some(earlier) = services.list.get_mut(index) {
                warn_replaces("service", name, &name.at, &earlier.at, &mut compiler.report);
                *earlier = compiled;
            } else {
                services.list.push(compiled);
            }
            aliases.extend(service.aliases.iter().map(|alias| (alias, index)));
        }
        for (alias, index) in aliases {
            let owner = *services.names.entry(host_key(alias).into()).or_insert(index);
            if owner != index {
                let message = format_args!(
                    "`{}` already names the service `{}`",
                    alias.value, services.list[owner].name
                );
                compiler.report.warn("duplicate", &alias.at, message, "remove the alias");
            }
        }
        services
    }

    /// By name or alias, in any case.
    pub fn get(&self, name: &str) -> Option<&Arc<Service>> {
        self.names.get(&*host_key(name)).map(|&index| &self.list[index])
    }

    /// Whether any has `writeProtect`.
    pub(crate) fn mark_writes(&self) -> bool {
        self.list
            .iter()
            .flat_map(|service| &service.effective_policies)
            .any(|effective| effective.live.writes.is_some())
    }

    /// The `RPC_INTERFACE` service that a request's path names.
    pub fn interface(&self, request: &Request<'_>) -> Option<&Arc<Service>> {
        let (interface, _) = request.uri.path().trim_start_matches('/').split_once('/')?;
        self.get(interface).filter(|service| service.is_interface())
    }
}
