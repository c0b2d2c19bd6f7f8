//! Changes single fields of a document, leaving its layout and comments as they are.
//!
//! New values are written as JSON, which YAML reads too.

use std::ops::Range;

use serde_json::Value as Json;

use super::stored::{Document, Parsed};
use super::tree::{Entry, Node, Value};
use crate::diagnostic::{File, Place, Report};

/// A new value for one field of an object.
pub(crate) struct Edit {
    /// Where the object is written.
    pub(crate) object: Place,
    /// The field's spellings. One that the object has is kept; otherwise the first is added.
    pub(crate) field: &'static [&'static str],
    pub(crate) value: Json,
}

/// New text for a range of bytes. An empty range makes it an insertion.
#[derive(PartialEq)]
pub(crate) struct Splice {
    pub(crate) span: Range<usize>,
    pub(crate) text: String,
}

/// How an object is written.
#[derive(Clone, Copy, PartialEq)]
enum ObjectStyle {
    /// JSON, or YAML's flow style.
    Braces,
    /// YAML's block style.
    Indented,
}

/// The documents with the edits made. An edited document is stored as UTF-8.
pub(crate) fn apply(documents: &[Document], edits: &[Edit]) -> Vec<Document> {
    documents.iter().map(|document| edited(document, edits).unwrap_or_else(|| document.clone())).collect()
}

/// The document with its share of `edits` made, or `None` if it has no share or cannot be parsed.
fn edited(document: &Document, edits: &[Edit]) -> Option<Document> {
    let is_in_document = |edit: &&Edit| edit.object.file().is_some_and(|file| file.name == document.name());
    let edits: Vec<_> = edits.iter().filter(is_in_document).collect();
    if edits.is_empty() {
        return None;
    }

    let parsed = document.parse(&mut Report::default())?;
    let splices = edits.iter().filter_map(|edit| edit.to_splice(&parsed)).collect();
    Some(spliced(&parsed.file, splices))
}

/// The document that results from making `splices` in `file`. A splice that overlaps an earlier one
/// is dropped.
pub(crate) fn spliced(file: &File, mut splices: Vec<Splice>) -> Document {
    splices.sort_by_key(|splice| (splice.span.start, splice.span.end));
    splices.dedup();

    let mut text = String::new();
    let mut copied_up_to = 0;
    for splice in splices {
        if let Some(unchanged) = file.text.get(copied_up_to..splice.span.start) {
            text.push_str(unchanged);
            text.push_str(&splice.text);
            copied_up_to = splice.span.end;
        }
    }
    text.push_str(file.text.get(copied_up_to..).unwrap_or_default());

    Document::new(&file.name, text)
}

impl Edit {
    /// The change of text that makes this edit, or `None` if the object cannot be edited in place.
    fn to_splice(&self, document: &Parsed) -> Option<Splice> {
        let text = &document.file.text;
        let start = self.object.span().start;
        let object = document.roots.iter().find_map(|root| root.object_at(start))?;

        let has_braces = text.get(start..)?.starts_with('{');
        let style = if has_braces { ObjectStyle::Braces } else { ObjectStyle::Indented };
        let value = write_value(&self.value, style);

        let entry_spelled =
            |name: &&str| own_entries(object).rfind(|entry| entry.key.eq_ignore_ascii_case(name));
        match self.field.iter().find_map(entry_spelled) {
            Some(entry) => replace_value(text, entry, &value),
            None => insert_before(text, own_entries(object).next()?, style, self.field.first()?, &value),
        }
    }
}

/// The entries that are written inside `object`, without those that an alias or a merge brings in.
fn own_entries(object: &Node) -> impl DoubleEndedIterator<Item = &Entry> {
    object.entries().iter().filter(|entry| object.span.contains(&entry.key_span.start))
}

/// Replaces everything from the end of the entry's key to the end of its value.
fn replace_value(text: &str, entry: &Entry, value: &str) -> Option<Splice> {
    let after_key = entry.key_span.end as usize;
    let after_colon = after_key + text.get(after_key..)?.find(':')? + 1;

    // YAML allows `key:` with nothing after it.
    let is_omitted = entry.node.is_null() && entry.node.span.is_empty();
    let end = if is_omitted { after_colon } else { entry.node.span.end as usize };

    Some(Splice { span: after_key..end, text: format!(": {value}") })
}

/// Inserts a field in front of the entry `next`, laid out as that entry is.
fn insert_before(text: &str, next: &Entry, style: ObjectStyle, name: &str, value: &str) -> Option<Splice> {
    let offset = next.key_span.start as usize;
    let line_start = text.get(..offset)?.rsplit('\n').next()?;
    let has_own_line = line_start.trim().is_empty();

    let text = match style {
        ObjectStyle::Braces if has_own_line => format!("\"{name}\": {value},\n{line_start}"),
        ObjectStyle::Braces => format!("\"{name}\": {value}, "),
        ObjectStyle::Indented => {
            // The line may start with a list's `- `, which must not be repeated.
            let indent = " ".repeat(line_start.chars().count());
            format!("{name}: {value}\n{indent}")
        }
    };
    Some(Splice { span: offset..offset, text })
}

/// Writes a value on one line. In block style, a word such as `READ_WRITE` gets no quotes.
fn write_value(value: &Json, style: ObjectStyle) -> String {
    let is_keyword = |text: &str| text.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_');
    match value {
        Json::String(word) if style == ObjectStyle::Indented && is_keyword(word) => word.clone(),
        _ => one_line_json(value),
    }
}

/// JSON on one line, with the spaces that a person would put.
fn one_line_json(value: &Json) -> String {
    match value {
        Json::Array(items) => {
            let items: Vec<_> = items.iter().map(one_line_json).collect();
            format!("[{}]", items.join(", "))
        }
        Json::Object(fields) => {
            let fields: Vec<_> = fields
                .iter()
                .map(|(key, value)| format!("{}: {}", Json::from(key.as_str()), one_line_json(value)))
                .collect();
            format!("{{{}}}", fields.join(", "))
        }
        scalar => scalar.to_string(),
    }
}

/// The document as JSON, in which no value is shared by an anchor. Its comments are lost.
pub(crate) fn written_out(document: &Document) -> Option<Document> {
    let parsed = document.parse(&mut Report::default())?;
    let roots: Json = parsed.roots.iter().map(to_json).collect();
    Some(Document::new(document.name(), format!("{roots:#}\n")))
}

fn to_json(node: &Node) -> Json {
    match &node.value {
        Value::Null => Json::Null,
        // A scalar becomes a number only if the number is written the same way: `010` stays text.
        Value::Scalar(text) => match text.parse::<i64>() {
            Ok(number) if number.to_string() == *text => number.into(),
            _ => text.as_str().into(),
        },
        Value::List(items) => items.iter().map(to_json).collect(),
        Value::Object(entries) => {
            entries.iter().map(|entry| (entry.key.as_str(), to_json(&entry.node))).collect()
        }
    }
}
