//! The file formats as written, before anything is resolved. Each object is declared once, with
//! `object!`; its reader, its JSON Schema and its inheritance come from that declaration.

#[macro_use]
mod declare;
mod read;
mod value;

pub mod condition;
pub mod forward;
pub mod instance;
pub mod lane;
pub mod resilience;
pub mod sergo;
pub mod service;
pub mod space;

use std::sync::Arc;

use serde_json::{Value as Json, json};

pub(crate) use self::read::{Definitions, Field, Reader, Slot};
pub use self::value::{Any, At, List, Opt, Table};
use crate::diagnostic::Report;
use crate::document::{Document, Node, Value};
use crate::instance::Instance;

/// What one document holds.
#[derive(Debug, Default)]
pub(crate) struct Contents {
    pub(crate) spaces: Vec<space::Space>,
    pub(crate) lane_spaces: Vec<lane::LaneSpace>,
    pub(crate) services: Vec<service::Service>,
    pub(crate) sergo: Vec<sergo::Rule>,
    pub(crate) tables: Vec<forward::Tables>,
    pub(crate) instances: Vec<Arc<Instance>>,
}

impl Contents {
    pub(crate) fn read(document: &Document, report: &mut Report) -> Self {
        let mut contents = Self::default();
        if let Some((file, roots)) = document.parse(report) {
            let mut reader = Reader::new(file, report);
            roots.iter().for_each(|root| contents.add(root, &mut reader));
        }
        contents
    }

    /// Whether it holds anything besides instances.
    pub(crate) fn has_policy(&self) -> bool {
        self.spaces.len()
            + self.lane_spaces.len()
            + self.services.len()
            + self.sergo.len()
            + self.tables.len()
            > 0
    }

    pub(crate) fn is_empty(&self) -> bool {
        !self.has_policy() && self.instances.is_empty()
    }

    fn add(&mut self, node: &Node, reader: &mut Reader<'_>) {
        let has = |keys: &[&str]| keys.iter().any(|key| node.get(key).is_some());
        let kind = node.get("kind").and_then(Node::text).unwrap_or_default();
        let version = node.get("apiVersion").and_then(Node::text).unwrap_or_default();
        match &node.value {
            Value::Null => {}
            Value::List(items) => items.iter().for_each(|item| self.add(item, reader)),
            _ if kind.to_ascii_lowercase().ends_with("labelrule") || version.contains("opensergo") => {
                self.sergo.extend(sergo::Rule::read(node, kind, reader));
            }
            _ if has(&["spec"]) => {
                let Some(envelope) = space::Envelope::read(node, reader) else { return };
                if node.get("spec").is_some_and(|spec| matches!(spec.value, Value::Null)) {
                    reader.report.error(
                        "missing-field",
                        &envelope.at,
                        "`spec` is empty",
                        "put the live space there",
                    );
                }
                self.spaces.extend(envelope.spec.0.map(|spec| spec.value));
            }
            _ if has(&["units", "unitRules"]) => {
                let at = reader.place(&node.span);
                reader.report.java(&at, "JoyLive reads a live space only from `spec`", "wrap it in `spec`");
                self.spaces.extend(space::Space::read(node, reader));
            }
            _ if has(&["instances"]) => {
                let Some(list) = instance::Instances::read(node, reader) else { return };
                self.instances.extend(list.instances.iter().map(|listed| listed.0.clone()));
            }
            _ if has(&["address"]) => {
                self.instances.extend(instance::Listed::read(node, reader).map(|listed| listed.0))
            }
            _ if has(&["basic_forward_rules", "forward_rules"]) => {
                self.tables.extend(forward::Tables::from_body(node, reader))
            }
            _ if has(&["BasicRule", "ProductRule"]) => {
                self.tables.extend(forward::Tables::from_conf(node, reader))
            }
            _ if has(&["lanes", "defaultSpace"]) || has(&["id"]) && has(&["rules", "domains"]) => {
                self.lane_spaces.extend(lane::LaneSpace::read(node, reader));
            }
            _ if has(&["groups", "serviceType", "aliases", "authorized"])
                || has(&["name"]) && !has(&["id"]) =>
            {
                self.services.extend(service::Service::read(node, reader));
            }
            _ => {
                let help = "expected a live space (`spec`), a lane space (`lanes`), a service (`groups`), `instances`, \
                            a forwarding table (`forward_rules`, `ProductRule`) or an OpenSergo rule (`kind`)";
                let at = reader.place(&node.span);
                reader.report.error(
                    "unknown-kind",
                    &at,
                    format_args!("cannot tell what {} describes", node.describe()),
                    help,
                );
            }
        }
    }
}

/// A JSON Schema for any policy file.
pub fn schema() -> Json {
    let mut definitions = Definitions::new();
    let kinds = [
        space::Envelope::schema,
        space::Space::schema,
        lane::LaneSpace::schema,
        service::Service::schema,
        instance::Instances::schema,
        instance::Listed::schema,
        forward::Body::schema,
        forward::Conf::schema,
        sergo::Rule::schema,
    ];
    let kinds = kinds.map(|schema| schema(&mut definitions));
    definitions.insert("Document".into(), json!({ "anyOf": kinds }));
    json!({
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "Liveway policy",
        "anyOf": [{ "$ref": "#/$defs/Document" }, { "type": "array", "items": { "$ref": "#/$defs/Document" } }],
        "$defs": definitions,
    })
}
