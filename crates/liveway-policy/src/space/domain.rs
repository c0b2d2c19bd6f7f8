//! Live domains: which rule governs a request, and where its user is found.

use http::HeaderValue;
use http::uri::Authority;

use super::variable::{Parameter, Source, Variables, find_source, parameter, variables};
use super::{Rule, Space, Spaces, domain_host};
use crate::compiler::Compiler;
use crate::diagnostic::{Report, suggest};
use crate::format::Opt;
use crate::format::space::{self as written, LiveType, MatchType};
use crate::instance::parse_address;
use crate::keys::Keys;
use crate::path::{self, PathTrie};
use crate::request::Request;
use crate::{Map, Text};

#[derive(Debug)]
pub struct Domain {
    pub host: Text,
    pub(crate) space: usize,
    cross_region: bool,
    /// Empty unless `unitDomainEnabled` is set.
    pub subdomains: Vec<Subdomain>,
    paths: PathTrie<DomainPath>,
    /// Each declared path, alone and with each value of its business parameter.
    pub(crate) declared: Vec<(Text, Option<Text>)>,
}

/// Where a gateway forwards the users of another unit.
#[derive(Debug)]
pub struct Subdomain {
    pub unit: usize,
    pub host: HeaderValue,
    /// Whether the backend asks for TLS. Without a scheme, the request's is kept.
    pub secure: Option<bool>,
    /// Without a port, the request's is kept.
    pub backend: Authority,
}

#[derive(Debug)]
struct DomainPath {
    path: Text,
    binding: Option<Binding>,
    business: Option<(Parameter, Map<Text, Binding>)>,
}

#[derive(Debug)]
struct Binding {
    rule: usize,
    source: Option<Source>,
}

/// What a live domain says about one request.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    pub space: &'a Space,
    pub domain: &'a Domain,
    pub path: &'a str,
    pub rule: Option<&'a Rule>,
    pub source: Option<&'a Source>,
}

impl Entry<'_> {
    /// Sets the three live keys or, on a path with no rule, removes them.
    pub fn apply(&self, keys: &mut Keys, user: &str) {
        (keys.space, keys.rule, keys.user) = match self.rule {
            Some(rule) => (self.space.id.clone(), rule.id.clone(), user.into()),
            None => Default::default(),
        };
    }

    /// Whether a gateway sends each user to the user's unit when the service does not say.
    pub fn sends_home(&self) -> bool {
        self.domain.cross_region && self.rule.is_some_and(|rule| rule.cross_region)
    }
}

impl Domain {
    pub(super) fn entry<'a>(&'a self, space: &'a Space, request: &Request<'_>) -> Entry<'a> {
        self.entry_by(space, request.uri.path(), |parameter| parameter.read(request))
    }

    /// The entry of a request for this path, with this value of the path's business parameter.
    pub(crate) fn entry_at<'a>(&'a self, space: &'a Space, path: &str, value: Option<&str>) -> Entry<'a> {
        self.entry_by(space, path, |_| value)
    }

    #[inline]
    fn entry_by<'a, V: AsRef<str>>(
        &'a self,
        space: &'a Space,
        path: &str,
        read: impl FnOnce(&Parameter) -> Option<V>,
    ) -> Entry<'a> {
        let path = self.paths.find(path, false);
        let binding = path.and_then(|path| {
            let business =
                path.business.as_ref().and_then(|(parameter, rules)| rules.get(read(parameter)?.as_ref()));
            business.or(path.binding.as_ref())
        });
        Entry {
            space,
            domain: self,
            path: path.map_or("", |path| &path.path),
            rule: binding.map(|binding| &space.rules[binding.rule]),
            source: binding.and_then(|binding| binding.source.as_ref()),
        }
    }
}

pub(super) fn add_domains(
    spaces: &mut Spaces,
    index: usize,
    space: &written::Space,
    rules: &[&written::Rule],
    compiler: &mut Compiler,
) {
    let variables = variables(space, compiler);
    let report = &mut compiler.report;
    for store in
        variables.iter().flat_map(|(_, sources)| sources).filter_map(|(_, source)| source.store.as_ref())
    {
        if !spaces.stores.contains(store) {
            spaces.stores.push(store.clone());
        }
    }
    for rule in rules.iter().filter(|rule| rule.variable.given().is_some() && !variables.is_empty()) {
        find_source(&variables, &rule.variable, &rule.source, &rule.at, report);
    }
    for domain in space.domains.iter() {
        let Some(written_host) = domain.host.required("host", &domain.at, report) else { continue };
        let host = domain_host(written_host, report);
        let mut hosts = vec![(host.clone(), &written_host.at)];
        let mut subdomains = Vec::new();
        for written in domain.subdomains.iter() {
            let Some((name, subdomain)) = subdomain(written, &host, spaces, &spaces.list[index], report)
            else {
                continue;
            };
            hosts.push((name, &written.at));
            subdomains.extend(domain.subdomains_enabled.is_true().then_some(subdomain));
        }
        if domain.subdomains_enabled.is_none()
            && let Some(backend) = domain.subdomains.iter().find_map(|one| one.backend.given())
        {
            report.warn(
                "no-effect",
                &backend.at,
                "no gateway forwards to this `backend`",
                "set `unitDomainEnabled`",
            );
        }
        let (mut paths, mut declared) = (PathTrie::default(), Vec::new());
        for written in domain.paths.iter() {
            let path = domain_path(written, rules, &variables, report);
            let (name, exact) = (path.path.clone(), is_exact(&written.match_type, false, report));
            let values = path.business.iter().flat_map(|(_, rules)| rules.keys().cloned().map(Some));
            declared.extend([None].into_iter().chain(values).map(|value| (name.clone(), value)));
            if paths.insert(&name, false, exact, path).is_some() {
                report.warn(
                    "duplicate",
                    &written.at,
                    format_args!("the path `{name}` replaces an earlier one"),
                    "keep one of them",
                );
            }
        }
        if let [only] = &spaces.list[index].rules[..]
            && only.routes.len() > 1
            && only.missing_to_centre
            && paths.find("/", false).is_none()
        {
            let message =
                "on the paths that are not listed no user is looked for, so everyone goes to the centre";
            report.warn("no-default", &written_host.at, message, "list the path `/`");
        }
        for (host, at) in hosts {
            if spaces.hosts.insert(host.clone(), spaces.domains.len()).is_some() {
                report.warn(
                    "duplicate",
                    at,
                    format_args!("the host `{host}` replaces an earlier one"),
                    "keep one of them",
                );
            }
        }
        let cross_region = domain.live_type.get() != Some(LiveType::OneRegion);
        spaces.domains.push(Domain { host, space: index, cross_region, subdomains, paths, declared });
    }
}

pub(crate) fn is_exact(match_type: &Opt<MatchType>, by_default: bool, report: &mut Report) -> bool {
    let exact = match_type.get().map_or(by_default, |kind| kind == MatchType::Equal);
    if let Some(written) = match_type.as_ref().filter(|_| exact != by_default) {
        report.java(
            &written.at,
            "JoyLive ignores `matchType`: HTTP paths are prefixes and RPC paths exact",
            "remove it",
        );
    }
    exact
}

fn domain_path(
    path: &written::DomainPath,
    rules: &[&written::Rule],
    variables: &Variables<'_>,
    report: &mut Report,
) -> DomainPath {
    let bind = |id: &Opt<Text>, report: &mut Report| {
        let id = id.given()?;
        let Some(index) = rules.iter().position(|rule| rule.id.text() == id.value) else {
            // Without its rule, a path's requests would have no user, and could go to any unit.
            let help = suggest(id, rules.iter().map(|rule| rule.id.text()));
            report.error(
                "dangling-reference",
                &id.at,
                format_args!("there is no unit rule `{}`", id.value),
                help,
            );
            return None;
        };
        let rule = rules[index];
        let mut pick = |own: &Opt<Text>, rule: &Opt<Text>| {
            if let Some(own) = own.given().filter(|own| path.custom.is_none() && own.value != rule.text()) {
                report.warn(
                    "no-effect",
                    &own.at,
                    format_args!("the rule's is used, not `{}`", own.value),
                    "set `customVariableSource`",
                );
            }
            if path.custom.is_true() && own.given().is_some() { own.clone() } else { rule.clone() }
        };
        let (variable, source) = (pick(&path.variable, &rule.variable), pick(&path.source, &rule.source));
        let needs_none = rule.routes.len() <= 1 && variable.given().is_none();
        let source =
            if needs_none { None } else { find_source(variables, &variable, &source, &rule.at, report) };
        Some(Binding { rule: index, source })
    };
    if let Some(rule) = path.business_rules.first().filter(|_| path.business_enabled.is_none()) {
        report.warn("no-effect", &rule.at, "`bizVariableRules` is not applied", "set `bizVariableEnabled`");
    }
    let names = ["bizVariableScope", "bizVariableName"];
    let business = path
        .business_enabled
        .is_true()
        .then(|| parameter(&path.business_scope, &path.business_name, names, &path.at, report));
    let business = business.flatten().map(|parameter| {
        let bindings = path
            .business_rules
            .iter()
            .filter_map(|rule| Some((rule.value.text().into(), bind(&rule.rule, report)?)));
        (parameter, bindings.collect())
    });
    DomainPath {
        path: path::declared(path.path.text(), false, path.path.at(&path.at), report),
        binding: bind(&path.rule, report),
        business,
    }
}

fn subdomain(
    written: &written::Subdomain,
    domain: &str,
    spaces: &Spaces,
    space: &Space,
    report: &mut Report,
) -> Option<(Text, Subdomain)> {
    let code = written.unit.required("unit", &written.at, report)?;
    let decorated = |&unit: &usize| {
        let unit = &spaces.units[unit];
        [&unit.decorator, &unit.code].iter().any(|name| name.replace('_', "-").eq_ignore_ascii_case(code))
    };
    let Some(unit) = spaces.unit(space, code).or_else(|| space.units.iter().copied().find(decorated)) else {
        report.dangling(&code.at, "unit", code, spaces.unit_codes(space));
        return None;
    };
    let host = written.host.given().map(|host| domain_host(host, report)).unwrap_or_else(|| {
        report.java(&written.at, "JoyLive cannot load a subdomain without a `host`", "write it out");
        format!("{}-{domain}", code.to_ascii_lowercase().replace('_', "-")).into()
    });
    let backend = written.backend.text();
    let address = match backend {
        _ if backend.contains("://") => backend.to_owned(),
        _ if backend.is_empty() || backend.starts_with(':') => format!("http://{host}{backend}"),
        _ => format!("http://{backend}"),
    };
    match (parse_address(&address), HeaderValue::from_str(&host)) {
        (Ok((secure, authority)), Ok(value)) => Some((
            host,
            Subdomain {
                unit,
                host: value,
                secure: backend.contains("://").then_some(secure),
                backend: authority,
            },
        )),
        _ => {
            let message = format_args!("`{host}` with the backend `{backend}` is not an address");
            report.error(
                "bad-address",
                written.backend.at(&written.at),
                message,
                "write `:port`, `host:port` or a URL",
            );
            None
        }
    }
}
