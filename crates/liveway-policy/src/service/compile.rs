//! Compiles one service: an effective policy for each of its groups, paths and methods.

use serde_json::Value as Json;

use super::auth::Authentications;
use super::chain::Chain;
use super::compiled::{Group, Service, ServiceMethod, ServicePath};
use super::effective::EffectivePolicy;
use super::health_check::HealthCheck;
use super::hierarchy::{GroupChains, PathChains, groups_default_first, implied_group};
use super::scope::{EXACT_PATH_MARK, Scope, ScopeName};
use super::{check, external};
use crate::compiler::Compiler;
use crate::diagnostic::{Place, Report};
use crate::format::service::{self as written, ServiceType};
use crate::format::{At, Field};
use crate::lane::Lanes;
use crate::path::{PathTrie, caseless};
use crate::request::host_key;
use crate::space::Spaces;
use crate::{Text, limits};

/// Compiles a service. One that is too large is reported as an error, and comes back bare.
pub(super) fn compile_service(
    name: &At<Text>,
    written: &written::Service,
    spaces: &Spaces,
    lanes: &Lanes,
    compiler: &mut Compiler,
) -> Service {
    if written.external.is_true() {
        external::check_hosts(name, &written.aliases, &mut compiler.report);
    }

    let mut builder = ServiceBuilder::new(name, written, spaces, lanes, compiler);
    let implied = implied_group(written);
    let groups = groups_default_first(written, &implied, &mut compiler.report);

    // The default group comes first and inherits nothing. Its chains are the base of all the others.
    let mut base = GroupChains::default();
    for (position, group) in groups.iter().enumerate() {
        let report = &mut compiler.report;
        let chains = GroupChains::resolve(group, &base, builder.service.is_rpc(), report);
        if !builder.has_room_for(&chains) {
            report_too_large(&group.written.at, report);
            return Service::bare(&builder.service.name);
        }

        check::multiplied_limits(&chains, report);
        check::overridden_settings(group.written, &base, report);
        if builder.service.is_external {
            external::check_policies(&chains, report);
        }
        builder.add_group(&chains, compiler);

        if position == 0 {
            base = chains;
        }
    }

    let service = Service { authentications: builder.authentications.into_all(), ..builder.service };
    check::unmarked_writes(&service.effective_policies, &mut compiler.report);
    check::clashing_ids(&service.effective_policies, &mut compiler.report);
    service
}

fn shown_authentication(service: &written::Service) -> Vec<(&'static str, Json)> {
    let fields = [
        ("authorized", service.authorized.json()),
        ("authPolicy", service.auth_policy.json()),
        ("authPolicies", service.auth_policies.json()),
    ];
    fields.into_iter().filter(|(_, value)| service.authorized.is_true() && !value.is_null()).collect()
}

fn report_too_large(at: &Place, report: &mut Report) {
    let most = limits::EFFECTIVE_POLICIES;
    let message = format_args!("the service has more than {most} combinations of group, path and method");
    report.error("limit", at, message, "split the service");
}

/// A service whose groups are still being added, and the spaces that its policies may refer to.
struct ServiceBuilder<'a> {
    service: Service,
    authentications: Authentications,
    spaces: &'a Spaces,
    lanes: &'a Lanes,
}

impl<'a> ServiceBuilder<'a> {
    fn new(
        name: &At<Text>,
        written: &written::Service,
        spaces: &'a Spaces,
        lanes: &'a Lanes,
        compiler: &mut Compiler,
    ) -> Self {
        let service = Service {
            name: host_key(name).into(),
            aliases: written.aliases.iter().map(|alias| host_key(alias).into()).collect(),
            kind: written.kind.get().unwrap_or(ServiceType::Http),
            is_external: written.external.is_true(),
            groups: Vec::new(),
            effective_policies: Vec::new(),
            authentications: Vec::new(),
            destinations: Vec::new(),
            shown_authentication: shown_authentication(written),
            at: name.at.clone(),
        };
        Self { service, authentications: Authentications::of_service(written, compiler), spaces, lanes }
    }

    fn has_room_for(&self, group: &GroupChains) -> bool {
        self.service.effective_policies.len() + group.all().count() <= limits::EFFECTIVE_POLICIES
    }

    fn add_group(&mut self, group: &GroupChains, compiler: &mut Compiler) {
        let name = ScopeName { group: &group.name, path: "", method: "" };
        let effective = self.add_effective(name, &group.chain, compiler);

        let is_rpc = self.service.is_rpc();
        let mut paths = PathTrie::default();
        let mut caseless_paths = PathTrie::default();
        // A policy that declares both `/a` and `/A` is for a backend that tells them apart.
        let mut is_case_sensitive = is_rpc;
        for path in &group.paths {
            let compiled = self.compile_path(&group.name, path, compiler);
            is_case_sensitive |= caseless_paths
                .insert(&caseless(&path.key.path), is_rpc, path.key.exact, compiled.clone())
                .is_some();
            paths.insert(&path.key.path, is_rpc, path.key.exact, compiled);
        }

        let has_paths = !group.paths.is_empty();
        let has_access_rules =
            self.service.effective_policies[effective..].iter().any(EffectivePolicy::has_access_rules);
        let caseless_paths = (has_paths && has_access_rules && !is_case_sensitive).then_some(caseless_paths);
        self.service.groups.push(Group {
            name: group.name.clone(),
            has_paths,
            health_check: HealthCheck::of_group(group, &mut compiler.report),
            effective,
            paths,
            caseless_paths,
        });
    }

    fn compile_path(&mut self, group: &str, path: &PathChains, compiler: &mut Compiler) -> ServicePath {
        // An RPC path is exact by default, and is not marked.
        let marked_path = if path.key.exact && !self.service.is_rpc() {
            format!("{EXACT_PATH_MARK}{}", path.key.path)
        } else {
            path.key.path.to_string()
        };
        let path_name = ScopeName { group, path: &marked_path, method: "" };
        let effective = self.add_effective(path_name, &path.chain, compiler);

        let mut methods = Vec::with_capacity(path.methods.len());
        for method in &path.methods {
            let name = ScopeName { method: &method.name, ..path_name };
            let effective = self.add_effective(name, &method.chain, compiler);
            methods.push(ServiceMethod { name: method.name.clone(), effective });
        }

        ServicePath { effective, methods }
    }

    /// Compiles a chain into an effective policy, and returns that policy's position.
    fn add_effective(&mut self, name: ScopeName<'_>, chain: &Chain, compiler: &mut Compiler) -> usize {
        let service = &mut self.service;
        let index = service.effective_policies.len();
        let scope = Scope {
            service: &service.name,
            is_external: service.is_external,
            name,
            index,
            spaces: self.spaces,
            lanes: self.lanes,
        };

        let effective = EffectivePolicy::compile(
            chain,
            &scope,
            &mut service.destinations,
            &mut self.authentications,
            compiler,
        );
        service.effective_policies.push(effective);
        index
    }
}
