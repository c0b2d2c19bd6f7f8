//! A product's tables as BFE's routes API accepts and returns them.

use serde_json::{Value as Json, json};

use super::jump::{API_JUMP, is_jump};
use super::product::Product;
use crate::Text;
use crate::compiler::{Compiler, Options};
use crate::diagnostic::{Diagnostics, Report};
use crate::document::Document;
use crate::format::forward::{AdvancedRule, BasicRule, Body, Tables};
use crate::format::{Field, Opt, Reader};

/// The file name that diagnostics give to a request's body.
const BODY_NAME: &str = "body";
/// The most characters that BFE stores of a rule's name.
const NAME_CHARS: usize = 255;
/// The most characters that BFE stores of a rule's description.
const DESCRIPTION_CHARS: usize = 1_024;

impl Product {
    /// Reads and checks the body of a PATCH to the product called `name`.
    pub fn submitted(name: &str, body: &[u8]) -> Result<Self, Diagnostics> {
        let body = read_body(body)?;

        let mut compiler = Compiler::new(Options::default());
        check_api_rules(&body, &mut compiler.report);

        let Body { at, basic, advanced } = body;
        let tables = Tables { product: name.into(), at, basic, advanced, conf: None };
        let product = Self::compile(&tables, &mut compiler);

        if compiler.report.has_errors() {
            return Err(compiler.report.finish().errors());
        }
        Ok(product)
    }

    /// The tables as the API returns them.
    pub fn body(&self) -> Json {
        let basic: Json = self.written.basic.iter().map(basic_rule_json).collect();
        let advanced: Json = self.written.advanced.iter().map(advanced_rule_json).collect();
        json!({ "basic_forward_rules": basic, "forward_rules": advanced })
    }
}

/// Reads a body more strictly than a file: it must be plain JSON, and a warning refuses it too.
///
/// If an unknown field were only ignored, a table with a misspelt name would be cleared.
fn read_body(bytes: &[u8]) -> Result<Body, Diagnostics> {
    if let Err(error) = serde_json::from_slice::<serde_json::Map<_, _>>(bytes) {
        let message = format_args!("not a JSON object: {error}");
        return Err(Diagnostics::of_file(BODY_NAME, "syntax", message, "send both tables in one object"));
    }

    // The bytes are a JSON object, so only a limit can keep them from being read.
    let too_large = || Diagnostics::of_file(BODY_NAME, "limit", "it is too large", "send fewer rules");
    let parsed = Document::new(BODY_NAME, bytes).parse(&mut Report::default()).ok_or_else(too_large)?;
    let root = parsed.roots.first().ok_or_else(too_large)?;

    let mut report = Report::default();
    let body = Body::read(root, &mut Reader::new(parsed.file, &mut report)).ok_or_else(too_large)?;

    let diagnostics = report.finish();
    if diagnostics.is_empty() { Ok(body) } else { Err(diagnostics) }
}

/// Checks what the API asks of the tables beyond what a file must satisfy.
fn check_api_rules(body: &Body, report: &mut Report) {
    if body.advanced.is_empty() {
        let message = "`forward_rules` is missing or empty";
        report.error("no-default", &body.at, message, "end it with a `default_t()` rule");
    }

    for rule in body.advanced.iter() {
        check_length(&rule.name, "name", NAME_CHARS, report);
        check_length(&rule.description, "description", DESCRIPTION_CHARS, report);
    }
    for rule in body.basic.iter() {
        check_length(&rule.description, "description", DESCRIPTION_CHARS, report);
    }
}

fn check_length(field: &Opt<Text>, name: &str, most_chars: usize, report: &mut Report) {
    if let Some(text) = field.given()
        && text.chars().count() > most_chars
    {
        let message = format_args!("a {name} has at most {most_chars} characters");
        report.error("limit", &text.at, message, "shorten it");
    }
}

fn basic_rule_json(rule: &BasicRule) -> Json {
    let cluster = rule.cluster.text();
    json!({
        "host_names": rule.hosts.json(),
        "paths": rule.paths.json(),
        "cluster_name": if is_jump(cluster) { API_JUMP } else { cluster },
        "description": rule.description.text(),
    })
}

fn advanced_rule_json(rule: &AdvancedRule) -> Json {
    json!({
        "name": rule.name.text(),
        "description": rule.description.text(),
        "expression": rule.expression.text(),
        "cluster_name": rule.cluster.text(),
    })
}
