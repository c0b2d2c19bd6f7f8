//! Which declared policies each group, path and method inherits from, and in what order.

use std::sync::Arc;

use super::effective::EffectivePolicy;
use super::scope::{Chain, Scope};
use super::{Group, Service, ServicePath};
use crate::compiler::Compiler;
use crate::diagnostic::{Place, Report};
use crate::format::service::{self as written, ServicePolicy, ServiceType};
use crate::format::{At, Field, Opt};
use crate::lane::Lanes;
use crate::path::{self, PathTrie};
use crate::request::host_key;
use crate::space::{Spaces, distinct, is_exact};
use crate::{Text, limits};

/// A path with the chain of each of its nodes.
#[derive(Clone)]
struct Declared {
    path: Text,
    exact: bool,
    chain: Chain,
    methods: Vec<(Text, Chain)>,
}

pub(super) fn compile(
    name: &At<Text>,
    written: &written::Service,
    spaces: &Spaces,
    lanes: &Lanes,
    compiler: &mut Compiler,
) -> Service {
    check_authentication(written, &mut compiler.report);
    let kind = written.kind.get().unwrap_or(ServiceType::Http);
    let dotted = kind != ServiceType::Http;
    let (groups, effective_policies, destinations) = Default::default();
    let mut service = Service {
        name: host_key(name).into(),
        aliases: written.aliases.iter().map(|alias| host_key(alias).into()).collect(),
        kind,
        groups,
        effective_policies,
        destinations,
        at: name.at.clone(),
    };

    let implied = written::Group::default();
    let (mut base, mut base_paths) = (Chain::new(), Vec::new());
    for (name, group) in groups_default_first(written, &implied, &mut compiler.report) {
        let chain = [level(&group.policy, format_args!("group {name}")), base.clone()].concat();
        let paths = paths(&name, group, dotted, &chain, &base_paths, &mut compiler.report);
        if service.effective_policies.len() + paths.iter().map(|path| 1 + path.methods.len()).sum::<usize>()
            >= limits::SERVICE_NODES
        {
            let message = format_args!(
                "the service has more than {} combinations of group, path and method",
                limits::SERVICE_NODES
            );
            compiler.report.error("limit", &group.at, message, "split the service");
            return Service::bare(&service.name);
        }
        warn_if_limits_multiply(&chain, &paths, &mut compiler.report);
        if !service.groups.is_empty() {
            warn_if_overridden(group, &base_paths, &mut compiler.report);
        }
        let mut effective = |path: &str, method: &str, chain: &Chain| {
            let scope = Scope {
                service: &service.name,
                group: &name,
                path,
                method,
                index: service.effective_policies.len(),
                spaces,
                lanes,
            };
            service.effective_policies.push(EffectivePolicy::compile(
                chain,
                &scope,
                &mut service.destinations,
                compiler,
            ));
            service.effective_policies.len() - 1
        };
        let mut compiled = Group {
            name: name.clone(),
            has_paths: !paths.is_empty(),
            effective: effective("", "", &chain),
            paths: PathTrie::default(),
        };
        for Declared { path, exact, chain, methods } in &paths {
            let label = if *exact && !dotted { format!("={path}") } else { path.to_string() };
            let entry = ServicePath {
                effective: effective(&label, "", chain),
                methods: methods
                    .iter()
                    .map(|(method, chain)| (method.clone(), effective(&label, method, chain)))
                    .collect(),
            };
            compiled.paths.insert(path, dotted, *exact, entry);
        }
        if service.groups.is_empty() {
            (base, base_paths) = (chain, paths);
        }
        service.groups.push(compiled);
    }
    if service.effective_policies.iter().all(|effective| effective.live.writes.is_none())
        && let Some(at) =
            service.effective_policies.iter().find_map(|effective| effective.live.undecided.as_ref())
    {
        compiler.report.warn(
            "no-effect",
            at,
            "these methods are not marked as writes, so READ does not stop them",
            "set `writeProtect`",
        );
    }
    warn_if_ids_clash(&service.effective_policies, &mut compiler.report);
    service
}

fn level(policy: &Opt<Arc<ServicePolicy>>, label: std::fmt::Arguments<'_>) -> Chain {
    policy.value().map(|policy| (label.to_string().into(), policy.clone())).into_iter().collect()
}

/// The default group is the one flagged, else the one named `default`, else `implied`.
fn groups_default_first<'a>(
    service: &'a written::Service,
    implied: &'a written::Group,
    report: &mut Report,
) -> Vec<(Text, &'a written::Group)> {
    let mut groups = Vec::<(Text, &written::Group)>::new();
    for group in service.groups.iter() {
        let name = group.name.given().map_or("default".into(), |name| name.to_ascii_lowercase());
        if let Some(earlier) = groups.iter().position(|(own, _)| *own == name) {
            crate::space::warn_replaces("group", &name, &group.at, &groups.remove(earlier).1.at, report);
        }
        groups.push((name, group));
    }
    let flagged = groups.iter().position(|(_, group)| group.default.is_true());
    let named = groups.iter().position(|(name, _)| name == "default");
    if let (None, Some(named)) = (flagged, named) {
        report.java(
            &groups[named].1.at,
            "JoyLive does not take a group named `default` as the default",
            "set `defaultGroup`",
        );
    }
    let default = flagged.or(named).map_or(("default".into(), implied), |position| groups.remove(position));
    groups.insert(0, default);
    groups
}

/// A node's own policy comes first, then the same node of the default group, then its parent.
fn paths(
    name: &str,
    group: &written::Group,
    dotted: bool,
    parent: &Chain,
    base: &[Declared],
    report: &mut Report,
) -> Vec<Declared> {
    let mut own = Vec::<(Text, bool, &written::ServicePath)>::new();
    for written in group.paths.iter().take(limits::SERVICE_NODES) {
        let path = path::declared(written.path.text(), dotted, written.path.at(&written.at), report);
        let inherited = base.iter().find(|base| base.path == path).filter(|_| written.match_type.is_none());
        let exact =
            inherited.map_or_else(|| is_exact(&written.match_type, dotted, report), |base| base.exact);
        if let Some(earlier) = own.iter().position(|other| (&other.0, other.1) == (&path, exact)) {
            crate::space::warn_replaces("path", &path, &written.at, &own.remove(earlier).2.at, report);
        }
        own.push((path, exact, written));
    }
    let undeclared = written::ServicePath::default();
    let copied: Vec<_> = base
        .iter()
        .filter(|base| !own.iter().any(|own| (&own.0, own.1) == (&base.path, base.exact)))
        .collect();
    own.extend(copied.into_iter().map(|base| (base.path.clone(), base.exact, &undeclared)));

    let declare = |(path, exact, written): (Text, bool, &written::ServicePath)| {
        let base = base.iter().find(|base| (&base.path, base.exact) == (&path, exact));
        let own = level(&written.policy, format_args!("path {path} of group {name}"));
        let chain = [own, base.map(|base| base.chain.clone()).unwrap_or_default(), parent.clone()].concat();
        let mut methods = base.map(|base| base.methods.clone()).unwrap_or_default();
        for (method, written) in
            distinct(written.methods.iter(), "method", "name", |method| (&method.name, &method.at), report)
        {
            if !dotted && ["get", "post", "put", "delete", "patch", "head"].contains(&method.as_str()) {
                report.warn(
                    "never-matches",
                    &method.at,
                    "methods are matched in their exact case",
                    "write it in capitals",
                );
            }
            let own = level(
                &written.policy,
                format_args!("method {} of path {path} of group {name}", method.value),
            );
            match methods.iter_mut().find(|(name, _)| *name == method.value) {
                Some((_, inherited)) => drop(inherited.splice(..0, own)),
                None => methods.push((method.value.clone(), own)),
            }
        }
        methods.iter_mut().for_each(|(_, own)| own.extend_from_slice(&chain));
        Declared { path, exact, chain, methods }
    };
    own.into_iter().map(declare).collect()
}

/// Each node counts on its own, so a limit that `n` nodes inherit admits `n + 1` times as much.
fn warn_if_limits_multiply(group: &Chain, paths: &[Declared], report: &mut Report) {
    let chains = paths
        .iter()
        .flat_map(|path| [&path.chain].into_iter().chain(path.methods.iter().map(|(_, chain)| chain)));
    let chains: Vec<_> = chains.chain([group]).collect();
    let kinds: [fn(&ServicePolicy) -> Option<&Place>; 2] = [
        |policy| Some(&policy.rate_limits.first()?.at),
        |policy| Some(&policy.concurrency_limits.first()?.at),
    ];
    for first_limit in kinds {
        let mut copies = crate::Map::default();
        for (policy, at) in chains
            .iter()
            .filter_map(|chain| chain.iter().find_map(|(_, policy)| Some((policy, first_limit(policy)?))))
        {
            copies.entry(Arc::as_ptr(policy)).or_insert((at, 0)).1 += 1;
        }
        for (at, count) in copies.into_values().filter(|(_, count)| *count > 1) {
            let message = format_args!(
                "{count} groups, paths and methods each get their own copy of this limit, so {count} times as much is admitted"
            );
            report.warn(
                "limit-multiplies",
                at,
                message,
                "declare it on each of them, with one `id` to share a counter",
            );
        }
    }
}

/// The default group's paths bring that group's settings with them, over a named group's own.
fn warn_if_overridden(group: &written::Group, base: &[Declared], report: &mut Report) {
    let Some(own) = group.policy.as_ref() else { return };
    let settings = super::effective::settings(&own.json());
    for path in base {
        let winning = super::effective::settings(&super::effective::merge(&path.chain).json());
        let overridden = |(field, value): &&(String, _)| {
            winning.iter().any(|(other, winner)| other == field && winner != value)
        };
        if let Some((field, _)) = settings.iter().find(overridden) {
            let message = format_args!(
                "on the path `{}` the default group's `{field}` overrides this group's",
                path.path
            );
            return report.warn(
                "group-overridden",
                &own.at,
                message,
                "repeat the setting on that path in this group",
            );
        }
    }
}

fn check_authentication(service: &written::Service, report: &mut Report) {
    let help = "authenticate in the application or a proxy, and remove this";
    if service.authorized.is_true() {
        return report.error(
            "unsupported",
            service.authorized.at(&service.at),
            "Liveway does not authenticate callers",
            help,
        );
    }
    for policy in service.auth_policy.iter().chain(service.auth_policies.iter()) {
        report.warn("no-effect", &policy.at, "authentication is not applied", help);
    }
}

/// Limits with one `id` have one counter, which is made for the first of them.
fn warn_if_ids_clash(effective_policies: &[EffectivePolicy], report: &mut Report) {
    fn check<'a, T: PartialEq + Copy>(
        limits: impl Iterator<Item = (&'a str, T, &'a Place)>,
        report: &mut Report,
    ) {
        let mut firsts = crate::Map::default();
        for (key, size, at) in limits.filter(|(key, ..)| key.starts_with("id ")) {
            let (first, first_at) = *firsts.entry(key).or_insert((size, at));
            if first != size {
                let message = format_args!("the limit at {first_at} has this `id` too, and applies instead");
                report.warn("duplicate", at, message, "make the two equal, or give each its own `id`");
            }
        }
    }
    check(
        effective_policies
            .iter()
            .flat_map(|effective| &effective.rate_limits)
            .map(|one| (&*one.key, (&one.algorithm, &one.windows), &one.at)),
        report,
    );
    check(
        effective_policies
            .iter()
            .flat_map(|effective| &effective.concurrency_limits)
            .map(|one| (&*one.key, one.limit, &one.at)),
        report,
    );
}
