//! The condition of an advanced rule, in BFE's expression language.

use super::parser;
use super::predicate::{Condition, Predicate};
use super::syntax::Fault;
use crate::limits;
use crate::pattern::Patterns;
use crate::request::Request;

/// A compiled expression, such as `req_host_in("a.com") && !req_query_exist()`.
#[derive(Debug)]
pub struct Expression(Condition);

impl Expression {
    /// Compiles an expression that belongs to no policy, and returns its warnings too.
    pub fn compile(text: &str) -> Result<(Self, Vec<Fault>), Fault> {
        let mut warnings = Vec::new();
        let expression = Self::parse(text, &mut Patterns::default(), &mut warnings)?;
        Ok((expression, warnings))
    }

    /// Compiles an expression that shares the regular expressions of its policy. The warnings that
    /// were found before an error stay in `warnings`.
    pub(super) fn parse(
        text: &str,
        patterns: &mut Patterns,
        warnings: &mut Vec<Fault>,
    ) -> Result<Self, Fault> {
        if text.chars().count() > limits::EXPRESSION_CHARS {
            let message = format!("the expression is longer than {} characters", limits::EXPRESSION_CHARS);
            return Err(Fault::new(0, message, "split it into several rules").with_code("limit"));
        }
        if let Some(offset) = text.find('\0') {
            return Err(Fault::new(offset, "a NUL character", "remove it"));
        }

        parser::parse(text, patterns, warnings).map(Self)
    }

    /// Whether `request` satisfies the expression. `now` gives the seconds since 1970.
    pub fn holds(&self, request: &Request<'_>, now: &dyn Fn() -> i64) -> bool {
        self.0.holds(request, now)
    }

    /// Whether the expression is `default_t()` alone.
    pub(super) fn is_default(&self) -> bool {
        matches!(self.0, Condition::Predicate(Predicate::Always))
    }
}
