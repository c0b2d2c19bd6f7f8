//! Live domains: which rule governs a request, and where its user is found.

use std::borrow::Cow;

use http::uri::Authority;
use http::{HeaderName, HeaderValue};

use super::{Rule, Space, Spaces, distinct, domain_host};
use crate::diagnostic::{Place, Report};
use crate::format::space::{self as written, LiveType, MatchType, Scope};
use crate::format::{At, Opt};
use crate::instance::parse_address;
use crate::keys::Keys;
use crate::load::Compiler;
use crate::path::{self, PathTrie};
use crate::request::{Request, header_text};
use crate::{Map, Text};

#[derive(Debug)]
pub struct Domain {
    pub host: Text,
    pub(super) space: usize,
    cross_region: bool,
    /// Empty unless `unitDomainEnabled` is set.
    pub subdomains: Vec<Subdomain>,
    paths: PathTrie<DomainPath>,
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

#[derive(Clone, Debug)]
struct Parameter {
    scope: Scope,
    key: Text,
}

#[derive(Clone, Debug)]
pub struct Source {
    parameter: Parameter,
    /// The registered function that turns the value into the user; may be empty.
    pub function: Text,
    /// The header in which the user is stored.
    pub(super) store: Option<HeaderName>,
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

impl Parameter {
    fn read<'r>(&self, request: &Request<'r>) -> Option<Cow<'r, str>> {
        match self.scope {
            Scope::Query => request.parameter(&self.key).next(),
            Scope::Header => request.headers.get(self.key.as_str()).map(header_text),
            Scope::Cookie => request.java_cookie(&self.key).next(),
        }
    }
}

impl Source {
    /// The first value, before any function.
    pub fn read<'r>(&self, request: &Request<'r>) -> Option<Cow<'r, str>> {
        self.parameter.read(request).filter(|value| !value.is_empty())
    }
}

impl std::fmt::Display for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} `{}`", self.parameter.scope.to_string().to_lowercase(), self.parameter.key)
    }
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
        let path = self.paths.find(request.uri.path(), false);
        let binding = path.and_then(|path| {
            let business =
                path.business.as_ref().and_then(|(parameter, rules)| rules.get(&*parameter.read(request)?));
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

/// Each variable's sources, by name.
type Variables<'a> = Vec<(&'a str, Vec<(&'a str, Source)>)>;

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
        let mut paths = PathTrie::default();
        for written in domain.paths.iter() {
            let path = domain_path(written, rules, &variables, report);
            let (name, exact) = (path.path.clone(), is_exact(&written.match_type, false, report));
            if paths.insert(&name, false, exact, path).is_some() {
                report.warn(
                    "duplicate",
                    &written.at,
                    format_args!("the path `{name}` replaces an earlier one"),
                    "keep one of them",
                );
            }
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
        spaces.domains.push(Domain { host, space: index, cross_region, subdomains, paths });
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

fn variables<'a>(space: &'a written::Space, compiler: &mut Compiler) -> Variables<'a> {
    let report = &mut compiler.report;
    let mut variables = Variables::new();
    for (name, variable) in distinct(
        space.variables.iter(),
        "variable",
        "name",
        |variable| (&variable.name, &variable.at),
        report,
    ) {
        let mut sources = Vec::new();
        for (name, source) in
            distinct(variable.sources.iter(), "source", "name", |source| (&source.name, &source.at), report)
        {
            let Some(parameter) = parameter(&source.scope, &source.key, ["scope", "key"], &source.at, report)
            else {
                continue;
            };
            if let Some(function) =
                source.function.given().filter(|name| !compiler.options.variable_functions.contains(name))
            {
                let message = format_args!(
                    "the variable function `{}` is unknown, so the value is used as it is",
                    function.value
                );
                report.warn(
                    "unknown-function",
                    &function.at,
                    message,
                    "register it with `variable_function`",
                );
            }
            let store = source.header.given().and_then(|name| header_name(name, report));
            sources
                .push((name.as_str(), Source { parameter, function: source.function.text().into(), store }));
        }
        variables.push((name, sources));
    }
    variables
}

pub(crate) fn header_name(name: &At<Text>, report: &mut Report) -> Option<HeaderName> {
    let message = format_args!("`{}` is not a header name", name.value);
    HeaderName::from_bytes(name.as_bytes())
        .map_err(|_| report.error("bad-header", &name.at, message, "use letters, digits and `-`"))
        .ok()
}

fn parameter(
    scope: &Opt<Scope>,
    key: &Opt<Text>,
    names: [&str; 2],
    at: &Place,
    report: &mut Report,
) -> Option<Parameter> {
    let key = key.required(names[1], at, report)?;
    let Some(scope) = scope.get() else {
        report.error(
            "missing-field",
            at,
            format_args!("`{}` is missing", names[0]),
            "write QUERY, HEADER or COOKIE",
        );
        return None;
    };
    let key =
        if scope == Scope::Header { header_name(key, report)?.as_str().into() } else { key.value.clone() };
    Some(Parameter { scope, key })
}

/// A variable or source that is not named is the only one there is.
fn find_source(
    variables: &Variables<'_>,
    variable: &Opt<Text>,
    source: &Opt<Text>,
    at: &Place,
    report: &mut Report,
) -> Option<Source> {
    fn find<'a, T>(
        list: &'a [(&str, T)],
        name: &Opt<Text>,
        kind: &str,
        at: &Place,
        report: &mut Report,
    ) -> Option<&'a T> {
        let found =
            list.iter().find(|(own, _)| *own == name.text() || list.len() == 1 && name.given().is_none());
        if found.is_none() {
            report.dangling(name.at(at), kind, name.text(), list.iter().map(|(name, _)| *name));
        }
        found.map(|(_, item)| item)
    }
    find(find(variables, variable, "variable", at, report)?, source, "variable source", at, report).cloned()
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
            report.dangling(&id.at, "unit rule", id, rules.iter().map(|rule| rule.id.text()));
            return None;
        };
        let rule = rules[index];
        let pick = |own: &Opt<Text>, rule: &Opt<Text>| {
            if path.custom.is_true() && own.given().is_some() { own.clone() } else { rule.clone() }
        };
        let (variable, source) = (pick(&path.variable, &rule.variable), pick(&path.source, &rule.source));
        let needs_none = rule.routes.len() <= 1 && variable.given().is_none();
        let source =
            if needs_none { None } else { find_source(variables, &variable, &source, &rule.at, report) };
        Some(Binding { rule: index, source })
    };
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
