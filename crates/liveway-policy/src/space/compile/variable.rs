//! Compiles a live space's variables, and resolves references to their sources.

use http::HeaderName;

use crate::Text;
use crate::compiler::Compiler;
use crate::diagnostic::{Place, Report};
use crate::format::Opt;
use crate::format::space::{self as written, Scope};
use crate::keys::is_routing_key;
use crate::space::declaration::{distinct, header_name};
use crate::space::variable::{Parameter, Source};

/// The variables of one live space, each with its sources.
pub(super) struct Variables<'a> {
    list: Vec<Named<'a, Sources<'a>>>,
}

type Sources<'a> = Vec<Named<'a, Source>>;

/// A variable or a source, with the name by which rules and paths refer to it.
struct Named<'a, T> {
    name: &'a str,
    item: T,
}

impl<'a> Variables<'a> {
    pub(super) fn compile(variables: &'a [written::Variable], compiler: &mut Compiler) -> Self {
        let report = &mut compiler.report;
        let variables =
            distinct(variables.iter(), "variable", "name", |variable| (&variable.name, &variable.at), report);

        let mut list = Vec::new();
        for (name, variable) in variables {
            list.push(Named { name, item: compile_sources(&variable.sources, compiler) });
        }
        Self { list }
    }

    /// The headers in which the sources store users.
    pub(super) fn user_headers(&self) -> impl Iterator<Item = &HeaderName> {
        let sources = self.list.iter().flat_map(|variable| &variable.item);
        sources.filter_map(|source| source.item.user_header.as_ref())
    }

    /// Checks the variable and source that each rule names, even if no path uses the rule.
    pub(super) fn check_references(&self, rules: &[&written::Rule], report: &mut Report) {
        if self.list.is_empty() {
            return;
        }

        for rule in rules {
            if rule.variable.given().is_some() {
                self.find_source(&rule.variable, &rule.source, &rule.at, report);
            }
        }
    }

    /// Finds a variable's source, and warns if there is none. `at` is the place of the object that
    /// refers to them.
    pub(super) fn find_source(
        &self,
        variable: &Opt<Text>,
        source: &Opt<Text>,
        at: &Place,
        report: &mut Report,
    ) -> Option<&Source> {
        let sources = find_named(&self.list, variable, "variable", at, report)?;
        find_named(sources, source, "variable source", at, report)
    }
}

/// Finds an item by its name. The name may be left out if the list has only one item.
fn find_named<'l, T>(
    list: &'l [Named<'_, T>],
    name: &Opt<Text>,
    kind: &str,
    at: &Place,
    report: &mut Report,
) -> Option<&'l T> {
    if let ([only], None) = (list, name.given()) {
        report.java(at, format_args!("JoyLive does not take an only {kind} by default"), "name it");
        return Some(&only.item);
    }

    let Some(found) = list.iter().find(|named| named.name == name.text()) else {
        report.dangling(name.at(at), kind, name.text(), list.iter().map(|named| named.name));
        return None;
    };
    Some(&found.item)
}

fn compile_sources<'a>(sources: &'a [written::Source], compiler: &mut Compiler) -> Sources<'a> {
    let report = &mut compiler.report;
    let sources = distinct(sources.iter(), "source", "name", |source| (&source.name, &source.at), report);

    let mut compiled = Vec::new();
    for (name, source) in sources {
        if let Some(item) = compile_source(source, compiler) {
            compiled.push(Named { name, item });
        }
    }
    compiled
}

fn compile_source(source: &written::Source, compiler: &mut Compiler) -> Option<Source> {
    let report = &mut compiler.report;
    let parameter = ParameterFields::of_source(source).compile(report)?;

    if let Some(function) = source.function.given()
        && !compiler.options.variable_functions.contains(function)
    {
        let name = &function.value;
        let message =
            format_args!("the variable function `{name}` is unknown, so the value is used as it is");
        report.warn("unknown-function", &function.at, message, "register it with `variable_function`");
    }

    let user_header = source.header.given().and_then(|name| header_name(name, report));
    Some(Source { parameter, function: source.function.text().into(), user_header })
}

/// The two fields in which an object names a request parameter, and how that object spells them.
pub(super) struct ParameterFields<'a> {
    scope: &'a Opt<Scope>,
    scope_field: &'static str,
    key: &'a Opt<Text>,
    key_field: &'static str,
    object_at: &'a Place,
}

impl<'a> ParameterFields<'a> {
    fn of_source(source: &'a written::Source) -> Self {
        Self {
            scope: &source.scope,
            scope_field: "scope",
            key: &source.key,
            key_field: "key",
            object_at: &source.at,
        }
    }

    /// The fields of a path's business parameter.
    pub(super) fn of_path(path: &'a written::DomainPath) -> Self {
        Self {
            scope: &path.business_scope,
            scope_field: "bizVariableScope",
            key: &path.business_name,
            key_field: "bizVariableName",
            object_at: &path.at,
        }
    }

    /// Returns `None` only after reporting an error.
    pub(super) fn compile(&self, report: &mut Report) -> Option<Parameter> {
        let key = self.key.required(self.key_field, self.object_at, report)?;
        let Some(scope) = self.scope.get() else {
            let message = format_args!("`{}` is missing", self.scope_field);
            report.error("missing-field", self.object_at, message, "write QUERY, HEADER or COOKIE");
            return None;
        };
        if scope != Scope::Header {
            return Some(Parameter { scope, key: key.value.clone() });
        }

        if is_routing_key(key) {
            let message = format_args!("an edge removes `{}` before it is read", key.value);
            report.warn("never-matches", &key.at, message, "have clients send a header of another name");
        }
        let name = header_name(key, report)?;
        Some(Parameter { scope, key: name.as_str().into() })
    }
}
