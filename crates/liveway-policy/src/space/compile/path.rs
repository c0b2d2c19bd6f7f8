//! Compiles a path of a live domain: its rule, its user's source and its business rules.

use super::variable::{ParameterFields, Variables};
use crate::diagnostic::{Report, suggest};
use crate::format::Opt;
use crate::format::space as written;
use crate::space::domain::{Binding, BusinessRules, DomainPath};
use crate::{Map, Text, path};

/// One written path, and the rules and variables of its live space that it may refer to.
pub(super) struct PathCompiler<'a> {
    pub(super) path: &'a written::DomainPath,
    /// The written rules, at the same positions as the compiled ones.
    pub(super) rules: &'a [&'a written::Rule],
    pub(super) variables: &'a Variables<'a>,
}

impl PathCompiler<'_> {
    pub(super) fn compile(&self, report: &mut Report) -> DomainPath {
        let written = self.path;
        let business = self.business_rules(report);
        let path = path::declared(written.path.text(), false, written.path.at(&written.at), report);
        let binding = self.bind(&written.rule, report);
        DomainPath { path, binding, business }
    }

    fn business_rules(&self, report: &mut Report) -> Option<BusinessRules> {
        let path = self.path;
        if path.business_enabled.is_none()
            && let Some(rule) = path.business_rules.first()
        {
            report.warn(
                "no-effect",
                &rule.at,
                "`bizVariableRules` is not applied",
                "set `bizVariableEnabled`",
            );
        }
        if !path.business_enabled.is_true() {
            return None;
        }

        let parameter = ParameterFields::of_path(path).compile(report)?;
        let mut bindings = Map::default();
        for rule in path.business_rules.iter() {
            if let Some(binding) = self.bind(&rule.rule, report) {
                bindings.insert(rule.value.text().into(), binding);
            }
        }
        Some(BusinessRules { parameter, bindings })
    }

    /// Finds the rule with this id, and the source from which this path reads the user for it.
    fn bind(&self, rule_id: &Opt<Text>, report: &mut Report) -> Option<Binding> {
        let id = rule_id.given()?;
        let Some(index) = self.rules.iter().position(|rule| rule.id.text() == id.value) else {
            // This is an error because the path's requests would have no user, and could go to any unit.
            let message = format_args!("there is no unit rule `{}`", id.value);
            let help = suggest(id, self.rules.iter().map(|rule| rule.id.text()));
            report.error("dangling-reference", &id.at, message, help);
            return None;
        };
        let rule = self.rules[index];

        let variable = self.name_in_force(&self.path.variable, &rule.variable, report);
        let source = self.name_in_force(&self.path.source, &rule.source, report);

        let needs_user = rule.routes.len() > 1 || variable.given().is_some();
        let source =
            if needs_user { self.variables.find_source(variable, source, &rule.at, report) } else { None };
        Some(Binding { rule: index, source: source.cloned() })
    }

    /// Chooses between the path's name for a variable or a source and the rule's. The path's counts
    /// only if the path sets `customVariableSource`.
    fn name_in_force<'n>(
        &self,
        of_path: &'n Opt<Text>,
        of_rule: &'n Opt<Text>,
        report: &mut Report,
    ) -> &'n Opt<Text> {
        let Some(name) = of_path.given() else { return of_rule };

        if self.path.custom.is_none() && name.value != of_rule.text() {
            let message = format_args!("the rule's is used, not `{}`", name.value);
            report.warn("no-effect", &name.at, message, "set `customVariableSource`");
        }
        if self.path.custom.is_true() { of_path } else { of_rule }
    }
}
