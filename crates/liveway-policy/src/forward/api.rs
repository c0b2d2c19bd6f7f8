//! A product's tables as BFE's routes API reads and replaces them.

use serde_json::{Value as Json, json};

use super::{CONF_JUMP, JUMP, Product, is_jump};
use crate::Text;
use crate::compiler::Compiler;
use crate::diagnostic::{Diagnostics, Report};
use crate::document::{Document, edit};
use crate::format::forward::{AdvancedRule, BasicRule, Body, Tables};
use crate::format::{Field, Reader};

/// The most characters in a rule's name and in its description, as BFE stores them.
const LENGTHS: [(&str, usize); 2] = [("name", 255), ("description", 1_024)];

impl Product {
    /// Reads and checks the body of a PATCH. A field that would be ignored is an error here: a
    /// misspelt table would otherwise be cleared.
    pub fn submitted(name: &str, body: &[u8]) -> Result<Self, Diagnostics> {
        if let Err(error) = serde_json::from_slice::<serde_json::Map<_, _>>(body) {
            return Err(Diagnostics::of_file(
                "body",
                "syntax",
                format_args!("not a JSON object: {error}"),
                "send both tables in one object",
            ));
        }
        let mut report = Report::default();
        let read =
            |(file, roots): (_, Vec<_>)| Body::read(roots.first()?, &mut Reader::new(file, &mut report));
        let parsed = Document::new("body", body).parse(&mut Report::default());
        let Body { at, basic, advanced } = parsed
            .and_then(read)
            .ok_or_else(|| Diagnostics::of_file("body", "limit", "it is too large", "send fewer rules"))?;
        let unread = report.finish();
        if !unread.is_empty() {
            return Err(unread);
        }
        let mut compiler =
            Compiler { report: Report::default(), patterns: Default::default(), options: Default::default() };
        if advanced.is_empty() {
            compiler.report.error(
                "no-default",
                &at,
                "`forward_rules` is missing or empty",
                "end it with a `default_t()` rule",
            );
        }
        let names = advanced.iter().map(|rule| (&rule.name, LENGTHS[0]));
        let descriptions =
            advanced.iter().map(|rule| &rule.description).chain(basic.iter().map(|rule| &rule.description));
        for (text, (field, most)) in names.chain(descriptions.map(|text| (text, LENGTHS[1]))) {
            if text.text().chars().count() > most {
                compiler.report.error(
                    "limit",
                    text.at(&at),
                    format_args!("a {field} has at most {most} characters"),
                    "shorten it",
                );
            }
        }
        let product =
            Self::compile(&Tables { product: name.into(), at, basic, advanced, conf: None }, &mut compiler);
        if compiler.report.has_errors() { Err(compiler.report.finish().errors()) } else { Ok(product) }
    }

    /// The tables as the API gives them.
    pub fn body(&self) -> Json {
        let basic = |rule: &BasicRule| {
            let cluster = if is_jump(rule.cluster.text()) { JUMP } else { rule.cluster.text() };
            json!({ "host_names": rule.hosts.json(), "paths": rule.paths.json(), "cluster_name": cluster, "description": rule.description.text() })
        };
        let advanced = |rule: &AdvancedRule| {
            let [name, description, expression, cluster] =
                [&rule.name, &rule.description, &rule.expression, &rule.cluster].map(|field| field.text());
            json!({ "name": name, "description": description, "expression": expression, "cluster_name": cluster })
        };
        let Tables { basic: rules, advanced: ordered, .. } = &*self.written;
        json!({ "basic_forward_rules": rules.iter().map(basic).collect::<Json>(), "forward_rules": ordered.iter().map(advanced).collect::<Json>() })
    }

    /// The document that holds these tables, with `new` in their place. It keeps its format, and a
    /// conf file keeps its other products.
    pub fn replaced(&self, new: &Self) -> Option<Document> {
        let (at, file) = (&self.written.at, self.written.at.file()?);
        let stored = match &self.written.conf {
            None => new.body(),
            Some(conf) => {
                let basic = by_product(&conf.basic.0, &self.name, &new.written.basic, conf_basic);
                let advanced = by_product(&conf.advanced.0, &self.name, &new.written.advanced, conf_advanced);
                json!({ "Version": conf.version.text(), "BasicRule": basic, "ProductRule": advanced })
            }
        };
        let is_comment = |line: &str| line.trim().is_empty() || line.trim_start().starts_with(['#', '/']);
        let alone = file.text.get(..at.span().start)?.lines().all(is_comment);
        let mut text = if alone { format!("{stored:#}") } else { stored.to_string() };
        if file.text.get(at.span())?.ends_with('\n') {
            text.push('\n');
        }
        Some(edit::replace(&Document::new(&file.name, ""), &file.text, vec![(at.span(), text)]))
    }
}

fn by_product<R>(
    products: &[(crate::format::At<Text>, crate::format::List<R>)],
    name: &str,
    new: &[R],
    write: fn(&R) -> Json,
) -> Json {
    let kept = products.iter().map(|(product, rules)| (product.as_str(), &rules[..]));
    kept.chain([(name, new)])
        .map(|(product, rules)| (product, rules.iter().map(write).collect::<Json>()))
        .collect()
}

/// BFE ignores the fields that it does not know, so names and descriptions are kept.
fn described(mut rule: Json, fields: &[(&str, &str)]) -> Json {
    fields.iter().filter(|(_, text)| !text.is_empty()).for_each(|(field, text)| rule[field] = (*text).into());
    rule
}

fn conf_basic(rule: &BasicRule) -> Json {
    let cluster = if is_jump(rule.cluster.text()) { CONF_JUMP } else { rule.cluster.text() };
    described(
        json!({ "Hostname": rule.hosts.json(), "Path": rule.paths.json(), "ClusterName": cluster }),
        &[("description", rule.description.text())],
    )
}

fn conf_advanced(rule: &AdvancedRule) -> Json {
    let fields = [("name", rule.name.text()), ("description", rule.description.text())];
    described(json!({ "Cond": rule.expression.text(), "ClusterName": rule.cluster.text() }), &fields)
}
