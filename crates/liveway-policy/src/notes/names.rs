//! Notes on a service whose name neither this process nor any instance has.

use crate::diagnostic::Report;
use crate::service::{EffectivePolicy, Service};
use crate::snapshot::Snapshot;
use crate::{Map, Text};

pub(super) fn note_services_without_instances<S>(snapshot: &Snapshot<S>, report: &mut Report) {
    let with_instances = snapshot.targets().filter(|target| !target.pool.members.is_empty());
    let names_with_instances =
        with_instances.map(|target| (comparable(&target.service.name), &target.service.name)).collect();

    for service in &snapshot.policy.services.list {
        if instance_count(service, snapshot) == 0 && !is_this_process(service, snapshot) {
            note_no_instances(service, &names_with_instances, report);
        }
    }
}

/// `names_with_instances` has the services that do have instances, by their [`comparable`] names.
fn note_no_instances(service: &Service, names_with_instances: &Map<String, &Text>, report: &mut Report) {
    if service.is_external || !is_likely_called(service) {
        return;
    }

    let help = match names_with_instances.get(&comparable(&service.name)) {
        Some(name) => format!("there are instances of `{name}`: spell the two names alike"),
        None => "list its instances, unless DNS or etcd supplies them; for a host that is not yours, set `external: true`"
            .to_owned(),
    };
    let message =
        format_args!("`{}` has neither instances nor `external`, so calls to it are refused", service.name);
    report.note("no-instance", &service.at, message, help);
}

/// False for a service whose policy is only for its own server, which needs no instances for that.
fn is_likely_called(service: &Service) -> bool {
    let is_named_like_a_host = service.name.contains('.') && !service.is_interface();
    let policies = &service.effective_policies;
    is_named_like_a_host
        || policies.iter().any(has_rules_for_callers)
        || !policies.iter().any(has_rules_for_server)
}

fn has_rules_for_callers(policy: &EffectivePolicy) -> bool {
    let cluster = &policy.cluster;
    let has_time_limit = cluster.timeout.or(cluster.attempt_timeout).or(cluster.body_idle_timeout).is_some();
    has_time_limit || cluster.retries > 0 || !policy.breakers.is_empty() || !policy.routes.is_empty()
}

fn has_rules_for_server(policy: &EffectivePolicy) -> bool {
    !policy.rate_limits.is_empty()
        || !policy.concurrency_limits.is_empty()
        || !policy.load_limits.is_empty()
        || policy.has_access_rules()
}

fn is_this_process<S>(service: &Service, snapshot: &Snapshot<S>) -> bool {
    snapshot.policy.services.get(&snapshot.here.name).is_some_and(|own| own.name == service.name)
}

/// A process whose name no service has is not governed, and nothing else would say so.
pub(super) fn note_ungoverned_process<S>(snapshot: &Snapshot<S>, report: &mut Report) {
    let name = &snapshot.here.name;
    let services = &snapshot.policy.services;
    if name.is_empty() || services.get(name).is_some() {
        return;
    }

    let ours: Vec<_> = services.list.iter().filter(|service| !service.is_external).collect();
    for service in &ours {
        let has_server_rules = service.effective_policies.iter().any(has_rules_for_server);
        let typos = strsim::osa_distance(&comparable(name), &comparable(&service.name));
        let is_only_candidate =
            ours.len() == 1 && !service.is_interface() && instance_count(service, snapshot) == 0;

        let code = if typos == 0 || (typos == 1 && has_server_rules) {
            "similar-name"
        } else if is_only_candidate && has_server_rules {
            "other-name"
        } else {
            continue;
        };
        let message =
            format_args!("this process is `{name}`, so it does not apply the policy of `{}`", service.name);
        let help =
            format_args!("if that is meant for it, spell the two names alike, or add `aliases: [{name}]`");
        report.note(code, &service.at, message, help);
    }
}

pub(super) fn instance_count<S>(service: &Service, snapshot: &Snapshot<S>) -> usize {
    snapshot.target(&service.name).map_or(0, |target| target.pool.members.len())
}

/// A name without its separators and its case.
fn comparable(name: &str) -> String {
    name.replace(['-', '_', '.', ' '], "").to_ascii_lowercase()
}
