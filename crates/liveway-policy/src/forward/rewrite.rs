//! Writes a product's new tables into the document that holds its old ones.

use serde_json::{Value as Json, json};

use super::jump::{CONF_JUMP, is_jump};
use super::product::Product;
use crate::Text;
use crate::document::Document;
use crate::document::edit::{Splice, spliced};
use crate::format::forward::{AdvancedRule, BasicRule, Conf, Tables};
use crate::format::{Field, List, Opt, Table};

impl Product {
    /// The document that holds these tables, with `new` in their place.
    ///
    /// The document keeps its format, and a conf file keeps its other products. Returns `None` if
    /// the tables come from no document.
    pub fn replaced(&self, new: &Self) -> Option<Document> {
        let file = self.written.at.file()?;
        let span = self.written.at.span();

        let tables = match &self.written.conf {
            Some(conf) => conf_json(conf, &self.name, &new.written),
            None => new.body(),
        };

        // Tables that are nested in something else go on one line, which fits any YAML indentation.
        let starts_the_file = file.text.get(..span.start)?.lines().all(is_blank_or_comment);
        let mut text = if starts_the_file { format!("{tables:#}") } else { tables.to_string() };
        if file.text.get(span.clone())?.ends_with('\n') {
            text.push('\n');
        }

        Some(spliced(file, vec![Splice { span, text }]))
    }
}

fn is_blank_or_comment(line: &str) -> bool {
    let line = line.trim_start();
    line.is_empty() || line.starts_with(['#', '/'])
}

/// The conf file `old`, in which `product` has the `new` tables.
fn conf_json(old: &Conf, product: &str, new: &Tables) -> Json {
    json!({
        "Version": old.version.text(),
        "BasicRule": rules_by_product(&old.basic, product, &new.basic, basic_rule_json),
        "ProductRule": rules_by_product(&old.advanced, product, &new.advanced, advanced_rule_json),
    })
}

/// One section of a conf file, in which `product` has the `new` rules. The products keep their order.
fn rules_by_product<R>(old: &Table<List<R>>, product: &str, new: &[R], rule_json: fn(&R) -> Json) -> Json {
    let mut section = serde_json::Map::new();
    for (name, rules) in old.0.iter() {
        section.insert(name.to_string(), rules.iter().map(rule_json).collect());
    }
    section.insert(product.to_owned(), new.iter().map(rule_json).collect());
    section.into()
}

fn basic_rule_json(rule: &BasicRule) -> Json {
    let cluster = rule.cluster.text();
    let mut json = json!({
        "Hostname": rule.hosts.json(),
        "Path": rule.paths.json(),
        "ClusterName": if is_jump(cluster) { CONF_JUMP } else { cluster },
    });
    keep_api_field(&mut json, "description", &rule.description);
    json
}

fn advanced_rule_json(rule: &AdvancedRule) -> Json {
    let mut json = json!({ "Cond": rule.expression.text(), "ClusterName": rule.cluster.text() });
    keep_api_field(&mut json, "name", &rule.name);
    keep_api_field(&mut json, "description", &rule.description);
    json
}

/// Adds a field that only the API format has, unless it is empty. BFE ignores the fields of a conf
/// file that it does not know, so names and descriptions can be kept there.
fn keep_api_field(rule: &mut Json, key: &str, field: &Opt<Text>) {
    if let Some(text) = field.given() {
        rule[key] = text.as_str().into();
    }
}
