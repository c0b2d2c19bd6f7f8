//! The JSON Schema of all formats together, which `liveway schema` prints.

use serde_json::{Value as Json, json};

use super::field::{Definitions, Field};
use super::{forward, instance, lane, sergo, service, space};

/// A JSON Schema for any policy file.
pub fn schema() -> Json {
    let mut definitions = Definitions::new();
    let kinds = [
        space::Envelope::schema(&mut definitions),
        space::Space::schema(&mut definitions),
        lane::LaneSpace::schema(&mut definitions),
        service::Service::schema(&mut definitions),
        instance::Instances::schema(&mut definitions),
        instance::ListedInstance::schema(&mut definitions),
        forward::Body::schema(&mut definitions),
        forward::Conf::schema(&mut definitions),
        sergo::Rule::schema(&mut definitions),
    ];
    definitions.insert("Document".into(), json!({ "anyOf": kinds }));

    let document = json!({ "$ref": "#/$defs/Document" });
    json!({
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "Liveway policy",
        "anyOf": [document, { "type": "array", "items": document }],
        "$defs": definitions,
    })
}
