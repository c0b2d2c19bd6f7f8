//! Compiles a live domain, and registers its hosts.

use super::path::PathCompiler;
use super::subdomain;
use super::variable::Variables;
use crate::Text;
use crate::diagnostic::{Place, Report};
use crate::format::space::{self as written, LiveType};
use crate::path::PathTrie;
use crate::space::declaration::{domain_host, is_exact, warn_replaces_earlier};
use crate::space::domain::Domain;
use crate::space::live_space::Space;
use crate::space::spaces::Spaces;

/// The parts of a live space that its domains may refer to.
pub(super) struct DomainCompiler<'a> {
    pub(super) space: &'a Space,
    /// The written rules, at the same positions as the space's compiled ones.
    pub(super) rules: &'a [&'a written::Rule],
    pub(super) variables: &'a Variables<'a>,
}

impl DomainCompiler<'_> {
    /// Compiles a domain and adds it to `spaces`, under its own host and those of its subdomains.
    pub(super) fn add_to(&self, spaces: &mut Spaces, written: &written::Domain, report: &mut Report) {
        let Some(host) = written.host.required("host", &written.at, report) else { return };
        let mut domain = Domain {
            host: domain_host(host, report),
            space: self.space.index,
            cross_region: written.live_type.get() != Some(LiveType::OneRegion),
            subdomains: Vec::new(),
            paths: PathTrie::default(),
            declared: Vec::new(),
        };

        let subdomain_hosts = self.add_subdomains(&mut domain, written, spaces, report);
        warn_if_backend_is_unused(written, report);

        for path in written.paths.iter() {
            self.add_path(&mut domain, path, report);
        }
        self.warn_if_root_is_unlisted(&domain, &host.at, report);

        let index = spaces.domains.len();
        register_host(spaces, &domain.host, &host.at, index, report);
        for (host, at) in subdomain_hosts {
            register_host(spaces, &host, at, index, report);
        }
        spaces.domains.push(domain);
    }

    /// Adds the subdomains if they are enabled. Returns their hosts either way, each with its place,
    /// because a request for one of them belongs to the domain either way.
    fn add_subdomains<'w>(
        &self,
        domain: &mut Domain,
        written: &'w written::Domain,
        spaces: &Spaces,
        report: &mut Report,
    ) -> Vec<(Text, &'w Place)> {
        let is_enabled = written.subdomains_enabled.is_true();

        let mut hosts = Vec::new();
        for written in written.subdomains.iter() {
            let compiled = subdomain::compile(written, &domain.host, spaces, self.space, report);
            let Some((host, subdomain)) = compiled else { continue };

            hosts.push((host, &written.at));
            if is_enabled {
                domain.subdomains.push(subdomain);
            }
        }
        hosts
    }

    fn add_path(&self, domain: &mut Domain, written: &written::DomainPath, report: &mut Report) {
        let compiler = PathCompiler { path: written, rules: self.rules, variables: self.variables };
        let compiled = compiler.compile(report);
        let exact = is_exact(&written.match_type, false, report);
        let path = compiled.path.clone();

        domain.declared.push((path.clone(), None));
        if let Some(business) = &compiled.business {
            for value in business.bindings.keys() {
                domain.declared.push((path.clone(), Some(value.clone())));
            }
        }

        let replaced = domain.paths.insert(&path, false, exact, compiled);
        if replaced.is_some() {
            warn_replaces_earlier("path", &path, &written.at, report);
        }
    }

    /// A space's only rule also governs the paths that no domain lists, but finds no user there.
    fn warn_if_root_is_unlisted(&self, domain: &Domain, host_at: &Place, report: &mut Report) {
        let [only_rule] = &self.space.rules[..] else { return };
        let anonymous_go_to_centre = only_rule.routes.len() > 1 && only_rule.missing_to_centre;

        if anonymous_go_to_centre && domain.paths.find("/", false).is_none() {
            let message =
                "on the paths that are not listed no user is looked for, so everyone goes to the centre";
            report.warn("no-default", host_at, message, "list the path `/`");
        }
    }
}

/// Makes `host` lead to the domain at position `domain`.
fn register_host(spaces: &mut Spaces, host: &Text, at: &Place, domain: usize, report: &mut Report) {
    let replaced = spaces.hosts.insert(host.clone(), domain);
    if replaced.is_some() {
        warn_replaces_earlier("host", host, at, report);
    }
}

fn warn_if_backend_is_unused(domain: &written::Domain, report: &mut Report) {
    if domain.subdomains_enabled.is_none()
        && let Some(backend) = domain.subdomains.iter().find_map(|subdomain| subdomain.backend.given())
    {
        let message = "no gateway forwards to this `backend`";
        report.warn("no-effect", &backend.at, message, "set `unitDomainEnabled`");
    }
}
