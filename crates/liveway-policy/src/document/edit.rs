//! Changes single fields of a document, leaving its layout and comments as they are. New values
//! are written as JSON, which YAML reads too.

use std::ops::Range;

use serde_json::Value as Json;

use super::{Document, Node, Value};
use crate::diagnostic::{Place, Report};

/// Sets a field of the object at a place.
pub(crate) struct Edit {
    pub(crate) object: Place,
    /// The field's spellings: one that is present is kept, otherwise the first is added.
    pub(crate) field: &'static [&'static str],
    pub(crate) value: Json,
}

/// The documents with the edits made. An edited document is stored as UTF-8.
pub(crate) fn apply(documents: &[Document], edits: &[Edit]) -> Vec<Document> {
    let edit = |document: &Document| {
        let mut own = edits
            .iter()
            .filter(|edit| edit.object.file().is_some_and(|file| file.name == document.name()))
            .peekable();
        own.peek()?;
        let (file, roots) = document.parse(&mut Report::default())?;
        let object = |edit: &Edit| roots.iter().find_map(|root| root.object_at(edit.object.span().start));
        let splices = own.filter_map(|edit| splice(&file.text, object(edit)?, edit)).collect();
        Some(replace(document, &file.text, splices))
    };
    documents.iter().map(|document| edit(document).unwrap_or_else(|| document.clone())).collect()
}

/// The document as JSON, in which no value is shared by an anchor. Its comments are lost.
pub(crate) fn written_out(document: &Document) -> Option<Document> {
    fn json(node: &Node) -> Json {
        match &node.value {
            Value::Null => Json::Null,
            Value::Scalar(text) => {
                let number = text.parse::<i64>().ok().filter(|number| number.to_string() == *text);
                number.map_or_else(|| text.as_str().into(), Json::from)
            }
            Value::List(items) => items.iter().map(json).collect(),
            Value::Object(entries) => {
                entries.iter().map(|entry| (entry.key.as_str(), json(&entry.node))).collect()
            }
        }
    }
    let (_, roots) = document.parse(&mut Report::default())?;
    Some(Document::new(document.name(), format!("{:#}\n", roots.iter().map(json).collect::<Json>())))
}

/// `document`, whose decoded form is `text`, with some stretches replaced.
pub(crate) fn replace(document: &Document, text: &str, mut splices: Vec<(Range<usize>, String)>) -> Document {
    splices.sort_by_key(|(span, _)| (span.start, span.end));
    splices.dedup();
    let (mut edited, mut done) = (String::new(), 0);
    for (span, new) in splices {
        if let Some(kept) = text.get(done..span.start) {
            edited.extend([kept, &new]);
            done = span.end;
        }
    }
    Document::new(document.name(), edited + text.get(done..).unwrap_or_default())
}

fn splice(text: &str, object: &Node, edit: &Edit) -> Option<(Range<usize>, String)> {
    let in_braces = text.get(object.span.start as usize..)?.starts_with('{');
    let value = match &edit.value {
        Json::String(word)
            if !in_braces && word.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_') =>
        {
            word.clone()
        }
        other => inline(other),
    };
    let own = object.entries().iter().filter(|entry| object.span.contains(&entry.key_span.start));
    let present = |name: &&str| own.clone().rfind(|entry| entry.key.eq_ignore_ascii_case(name));
    if let Some(entry) = edit.field.iter().find_map(present) {
        let after_key = entry.key_span.end as usize;
        let after_colon = after_key + text.get(after_key..)?.find(':')? + 1;
        let omitted = matches!(entry.node.value, Value::Null) && entry.node.span.is_empty();
        return Some((
            after_key..if omitted { after_colon } else { entry.node.span.end as usize },
            format!(": {value}"),
        ));
    }
    let first = own.clone().next()?.key_span.start as usize;
    let before = text.get(..first)?.rsplit('\n').next()?;
    let name = edit.field.first()?;
    let added = match (in_braces, before.trim().is_empty()) {
        (true, true) => format!("\"{name}\": {value},\n{before}"),
        (true, false) => format!("\"{name}\": {value}, "),
        (false, _) => format!("{name}: {value}\n{}", " ".repeat(before.chars().count())),
    };
    Some((first..first, added))
}

/// JSON on one line, with the spaces that a person would put.
fn inline(value: &Json) -> String {
    match value {
        Json::Array(items) => format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", ")),
        Json::Object(fields) => {
            let fields =
                fields.iter().map(|(key, value)| format!("{}: {}", Json::from(key.as_str()), inline(value)));
            format!("{{{}}}", fields.collect::<Vec<_>>().join(", "))
        }
        scalar => scalar.to_string(),
    }
}
