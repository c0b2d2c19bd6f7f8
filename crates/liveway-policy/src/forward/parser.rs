//! The grammar of an expression.
//!
//! ```text
//! conjunction = disjunction { "&&" disjunction }
//! disjunction = operand { "||" operand }
//! operand     = "!" operand | "(" conjunction ")" | invocation
//! invocation  = name "(" [ literal { "," literal } ] ")"
//! ```
//!
//! As in BFE, and unlike in most languages, `||` binds tighter than `&&`.

use super::predicate::Condition;
use super::primitive;
use super::scanner::Scanner;
use super::syntax::{Argument, Fault, Invocation};
use crate::limits;
use crate::pattern::Patterns;

/// Parses a whole expression, and compiles each primitive in it.
pub(super) fn parse(
    text: &str,
    patterns: &mut Patterns,
    warnings: &mut Vec<Fault>,
) -> Result<Condition, Fault> {
    let mut parser = Parser { scanner: Scanner::new(text), patterns, warnings };
    let condition = parser.conjunction(0)?;

    if !parser.scanner.is_at_end() {
        return Err(parser.scanner.expected("`&&`, `||` or the end"));
    }
    Ok(condition)
}

/// A recursive-descent parser with one method for each rule of the grammar.
///
/// Each `depth` counts the parentheses and negations around the current position.
struct Parser<'text, 'a> {
    scanner: Scanner<'text>,
    patterns: &'a mut Patterns,
    warnings: &'a mut Vec<Fault>,
}

/// Operands that are joined by `||`, or one operand alone.
struct Disjunction {
    condition: Condition,
    /// The offset of the first `||`, if there is one outside parentheses.
    first_operator: Option<usize>,
}

impl<'text> Parser<'text, '_> {
    fn conjunction(&mut self, depth: usize) -> Result<Condition, Fault> {
        let mut parts = Vec::new();
        let mut first_or = None;
        loop {
            let disjunction = self.disjunction(depth)?;
            parts.push(disjunction.condition);
            first_or = first_or.or(disjunction.first_operator);
            if !self.scanner.eat("&&") {
                break;
            }
        }

        if let Some(offset) = first_or
            && parts.len() > 1
        {
            let message = "`||` binds tighter than `&&` here, as in BFE";
            let help = "add parentheses to say which is meant";
            self.warnings.push(Fault::new(offset, message, help).with_code("mixed-operators"));
        }
        Ok(join(parts, Condition::All))
    }

    fn disjunction(&mut self, depth: usize) -> Result<Disjunction, Fault> {
        let mut operands = vec![self.operand(depth)?];
        let after_first_operand = self.scanner.next_offset();
        while self.scanner.eat("||") {
            operands.push(self.operand(depth)?);
        }

        let first_operator = (operands.len() > 1).then_some(after_first_operand);
        Ok(Disjunction { condition: join(operands, Condition::Any), first_operator })
    }

    fn operand(&mut self, depth: usize) -> Result<Condition, Fault> {
        if depth > limits::EXPRESSION_DEPTH {
            let message = format!("the expression is nested more than {} deep", limits::EXPRESSION_DEPTH);
            return Err(Fault::new(self.scanner.next_offset(), message, "flatten it").with_code("limit"));
        }

        if self.scanner.eat("!") {
            let negated = self.operand(depth + 1)?;
            return Ok(Condition::Not(Box::new(negated)));
        }
        if self.scanner.eat("(") {
            let inner = self.conjunction(depth + 1)?;
            self.scanner.require(")", "`)`")?;
            return Ok(inner);
        }

        let invocation = self.invocation()?;
        primitive::compile(&invocation, self.patterns, self.warnings).map(Condition::Predicate)
    }

    fn invocation(&mut self) -> Result<Invocation<'text>, Fault> {
        let offset = self.scanner.next_offset();
        let name = self.scanner.word();
        if name.is_empty() {
            return Err(self.scanner.expected("a primitive"));
        }
        self.scanner.require("(", "`(`")?;

        let mut arguments = Vec::new();
        while !self.scanner.eat(")") {
            if !arguments.is_empty() {
                self.scanner.require(",", "`,` or `)`")?;
            }
            let offset = self.scanner.next_offset();
            let value = self.scanner.literal(self.warnings)?;
            arguments.push(Argument { value, offset });
        }
        Ok(Invocation { name, offset, arguments })
    }
}

/// Joins several conditions with `operator`. A single condition stays as it is.
fn join(mut conditions: Vec<Condition>, operator: fn(Vec<Condition>) -> Condition) -> Condition {
    if conditions.len() == 1 { conditions.remove(0) } else { operator(conditions) }
}
