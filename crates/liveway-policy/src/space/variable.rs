//! Variables: where in a request its user is.

use std::borrow::Cow;

use http::HeaderName;

use super::distinct;
use crate::Text;
use crate::compiler::Compiler;
use crate::diagnostic::{Place, Report};
use crate::format::space::{self as written, Scope};
use crate::format::{At, Opt};
use crate::keys::is_routing_key;
use crate::request::{Request, header_text};

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Parameter {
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

impl Parameter {
    pub(super) fn read<'r>(&self, request: &Request<'r>) -> Option<Cow<'r, str>> {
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

    pub(super) fn reads(&self, header: &HeaderName) -> bool {
        self.parameter.scope == Scope::Header && self.parameter.key == header.as_str()
    }

    /// Whether both find the same user in any request.
    pub(crate) fn agrees_with(&self, other: &Self) -> bool {
        self.parameter == other.parameter && self.function == other.function
    }
}

impl std::fmt::Display for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} `{}`", self.parameter.scope.to_string().to_lowercase(), self.parameter.key)
    }
}

/// Each variable's sources, by name.
pub(super) type Variables<'a> = Vec<(&'a str, Vec<(&'a str, Source)>)>;

pub(super) fn variables<'a>(space: &'a written::Space, compiler: &mut Compiler) -> Variables<'a> {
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

pub(super) fn parameter(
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
    if scope == Scope::Header && is_routing_key(key) {
        let message = format_args!("an edge removes `{}` before it is read", key.value);
        report.warn("never-matches", &key.at, message, "have clients send a header of another name");
    }
    let key =
        if scope == Scope::Header { header_name(key, report)?.as_str().into() } else { key.value.clone() };
    Some(Parameter { scope, key })
}

/// A variable or source that is not named is the only one there is.
pub(super) fn find_source(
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
        } else if name.given().is_none() {
            report.java(at, format_args!("JoyLive does not take an only {kind} by default"), "name it");
        }
        found.map(|(_, item)| item)
    }
    find(find(variables, variable, "variable", at, report)?, source, "variable source", at, report).cloned()
}
