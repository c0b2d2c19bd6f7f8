//! Live domains: which rule governs a request, and where its user is found.

use std::iter::once;

use http::HeaderValue;
use http::uri::Authority;

use super::live_space::Space;
use super::rule::Rule;
use super::variable::{Parameter, Source};
use crate::keys::Keys;
use crate::path::{PathTrie, choose_match};
use crate::request::Request;
use crate::{Map, Text};

/// A host on which requests are routed by their user.
#[derive(Debug)]
pub struct Domain {
    pub host: Text,
    /// The position of its live space in `Spaces::list`.
    pub(crate) space: usize,
    /// Whether the domain's `liveType` asks a gateway to send each user to the user's unit.
    pub(super) cross_region: bool,
    /// This list is empty unless `unitDomainEnabled` is set.
    pub subdomains: Vec<Subdomain>,
    pub(super) paths: PathTrie<DomainPath>,
    /// Each declared path, once alone and once with each value of its business parameter.
    pub(crate) declared: Vec<(Text, Option<Text>)>,
}

/// Where a gateway forwards the users of another unit.
#[derive(Clone, Debug)]
pub struct Subdomain {
    /// The position of the unit in `Spaces::units`.
    pub unit: usize,
    pub host: HeaderValue,
    /// Whether the backend asks for TLS. If the backend names no scheme, the request's is kept.
    pub secure: Option<bool>,
    /// The address to connect to. If it has no port, the request's is kept.
    pub backend: Authority,
}

/// A path that a domain declares.
#[derive(Debug)]
pub(super) struct DomainPath {
    pub(super) path: Text,
    /// The binding for requests that the business rules do not decide.
    pub(super) binding: Option<Binding>,
    pub(super) business: Option<BusinessRules>,
}

/// A request parameter that chooses the rule on a path, and the binding for each of its values.
#[derive(Debug)]
pub(super) struct BusinessRules {
    pub(super) parameter: Parameter,
    pub(super) bindings: Map<Text, Binding>,
}

/// A unit rule, and the source from which the user is read for it.
#[derive(Debug)]
pub(super) struct Binding {
    /// The position of the rule in its live space.
    pub(super) rule: usize,
    pub(super) source: Option<Source>,
}

/// What a live domain says about one request.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    pub space: &'a Space,
    pub domain: &'a Domain,
    /// The declared path that matched, or `""`.
    pub path: &'a str,
    pub rule: Option<&'a Rule>,
    pub source: Option<&'a Source>,
    /// Whether backends may read the path as one with another rule. The request must then be refused.
    pub is_ambiguous: bool,
}

impl Entry<'_> {
    /// Whether a request that is routed by this entry keeps the rule of `other` too.
    fn covers(self, other: Self) -> bool {
        other
            .rule
            .is_none_or(|rule| self.rule.is_some_and(|own| own.id == rule.id) && self.source == other.source)
    }

    /// Sets the space, rule and user keys. On a path with no rule, removes them.
    pub fn apply(&self, keys: &mut Keys, user: &str) {
        if let Some(rule) = self.rule {
            keys.space = self.space.id.clone();
            keys.rule = rule.id.clone();
            keys.user = user.into();
        } else {
            keys.space = Text::default();
            keys.rule = Text::default();
            keys.user = Text::default();
        }
    }

    /// Whether a gateway sends each user to the user's unit when the service has no `unitPolicy`.
    pub fn sends_home(&self) -> bool {
        self.domain.cross_region && self.rule.is_some_and(|rule| rule.cross_region)
    }
}

impl Domain {
    pub(super) fn entry<'a>(&'a self, space: &'a Space, request: &Request<'_>) -> Entry<'a> {
        let path = request.uri.path();
        let entry_of = |declared| self.entry_of(space, declared, |parameter| parameter.read(request));
        let usual = entry_of(self.paths.find(path, false));
        let others = self.paths.find_other_readings(path);
        if others.is_empty() {
            return usual;
        }

        let entries: Vec<_> = once(usual).chain(others.into_iter().map(entry_of)).collect();
        choose_match(path, &entries, Entry::covers).unwrap_or(Entry { is_ambiguous: true, ..usual })
    }

    /// The entry of a request for this path, with this value of the path's business parameter.
    pub(crate) fn entry_at<'a>(&'a self, space: &'a Space, path: &str, value: Option<&str>) -> Entry<'a> {
        self.entry_of(space, self.paths.find(path, false), |_| value)
    }

    #[inline]
    fn entry_of<'a, V: AsRef<str>>(
        &'a self,
        space: &'a Space,
        declared: Option<&'a DomainPath>,
        read_parameter: impl FnOnce(&Parameter) -> Option<V>,
    ) -> Entry<'a> {
        let binding = declared.and_then(|declared| declared.binding_for(read_parameter));

        Entry {
            space,
            domain: self,
            path: declared.map_or("", |declared| &declared.path),
            rule: binding.map(|binding| &space.rules[binding.rule]),
            source: binding.and_then(|binding| binding.source.as_ref()),
            is_ambiguous: false,
        }
    }
}

impl DomainPath {
    /// The binding that the business parameter's value chooses, or else the path's own.
    #[inline]
    fn binding_for<V: AsRef<str>>(
        &self,
        read_parameter: impl FnOnce(&Parameter) -> Option<V>,
    ) -> Option<&Binding> {
        if let Some(business) = &self.business
            && let Some(value) = read_parameter(&business.parameter)
            && let Some(binding) = business.bindings.get(value.as_ref())
        {
            return Some(binding);
        }
        self.binding.as_ref()
    }
}
