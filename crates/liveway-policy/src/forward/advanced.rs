//! The advanced table: rules with a condition each, tried in order.

use super::expression::Expression;
use super::jump::is_jump;
use crate::Text;
use crate::compiler::Compiler;
use crate::diagnostic::{Place, Report};
use crate::format::At;
use crate::format::forward::{AdvancedRule, Tables};
use crate::request::Request;

/// A product's advanced rules, in the order in which they are tried.
#[derive(Debug)]
pub(super) struct AdvancedTable {
    rules: Vec<Rule>,
}

/// A compiled advanced rule.
#[derive(Debug)]
pub(super) struct Rule {
    condition: Expression,
    pub(super) cluster: Text,
    pub(super) at: Place,
}

impl AdvancedTable {
    /// Compiles the advanced rules of `tables`. A rule with an error is reported and left out.
    pub(super) fn compile(tables: &Tables, compiler: &mut Compiler) -> Self {
        let mut table = Self { rules: Vec::new() };
        for written in tables.advanced.iter() {
            table.rules.extend(Rule::compile(written, compiler));
        }

        table.check_nothing_follows_default(&mut compiler.report);

        // A rule that was left out may have been meant as the default.
        let is_complete = table.rules.len() == tables.advanced.len();
        if is_complete {
            table.check_ends_with_default(tables, &mut compiler.report);
        }
        table
    }

    /// The first rule whose condition holds. `now` gives the seconds since 1970.
    #[inline]
    pub(super) fn find(&self, request: &Request<'_>, now: &dyn Fn() -> i64) -> Option<&Rule> {
        self.rules.iter().find(|rule| rule.condition.holds(request, now))
    }

    fn check_nothing_follows_default(&self, report: &mut Report) {
        if let Some(default) = self.rules.iter().position(|rule| rule.condition.is_default())
            && let Some(next) = self.rules.get(default + 1)
        {
            let message = "an earlier `default_t()` takes every request";
            report.warn("never-matches", &next.at, message, "move this rule above it");
        }
    }

    /// A missing default is an error in an API body, and only a warning in a conf file.
    fn check_ends_with_default(&self, tables: &Tables, report: &mut Report) {
        let Some(last) = self.rules.last() else { return };
        if last.condition.is_default() {
            return;
        }

        let message = "the last advanced rule is not `default_t()`";
        let help = "add one, for the requests that no rule matches";
        if tables.conf.is_some() {
            report.warn("no-default", &last.at, message, help);
        } else {
            report.error("no-default", &last.at, message, help);
        }
    }
}

impl Rule {
    fn compile(written: &AdvancedRule, compiler: &mut Compiler) -> Option<Self> {
        let report = &mut compiler.report;
        let expression = written.expression.required("expression", &written.at, report);
        let cluster = written.cluster.required("cluster_name", &written.at, report);

        if let Some(cluster) = cluster
            && is_jump(cluster)
        {
            let message = "an advanced rule cannot jump to the advanced table";
            report.error("bad-rule", &cluster.at, message, "name a cluster");
        }

        let condition = compile_condition(expression?, compiler)?;
        Some(Self { condition, cluster: cluster?.value.clone(), at: written.at.clone() })
    }
}

/// Compiles an expression, and reports each of its faults at the character that it concerns.
fn compile_condition(text: &At<Text>, compiler: &mut Compiler) -> Option<Expression> {
    let mut warnings = Vec::new();
    let parsed = Expression::parse(text, &mut compiler.patterns, &mut warnings);

    for warning in warnings {
        let at = text.at.within(text, warning.offset);
        compiler.report.warn(warning.code, &at, warning.message, warning.help);
    }

    match parsed {
        Ok(expression) => Some(expression),
        Err(error) => {
            let at = text.at.within(text, error.offset);
            compiler.report.error(error.code, &at, error.message, error.help);
            None
        }
    }
}
