//! One tree for JSON and YAML. Scalars stay text until a field says what they are, so a 19-digit
//! version keeps its digits and the code `010` keeps its zero.

use std::ops::Range;

use crate::Text;

#[derive(Clone, Debug)]
pub(crate) struct Node {
    /// Byte offsets in the decoded text.
    pub(crate) span: Range<u32>,
    pub(crate) value: Value,
}

#[derive(Clone, Debug)]
pub(crate) enum Value {
    Null,
    Scalar(Text),
    List(Vec<Node>),
    Object(Vec<Entry>),
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) key: Text,
    pub(crate) key_span: Range<u32>,
    pub(crate) node: Node,
}

impl Node {
    pub(crate) fn entries(&self) -> &[Entry] {
        if let Value::Object(entries) = &self.value { entries } else { &[] }
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Node> {
        self.entries().iter().rfind(|entry| entry.key.eq_ignore_ascii_case(key)).map(|entry| &entry.node)
    }

    pub(crate) fn text(&self) -> Option<&str> {
        if let Value::Scalar(text) = &self.value { Some(text) } else { None }
    }

    /// Whether it says nothing: null, `""`, `[]` or `{}`.
    pub(crate) fn is_blank(&self) -> bool {
        match &self.value {
            Value::Null => true,
            Value::Scalar(text) => text.is_empty(),
            Value::List(items) => items.is_empty(),
            Value::Object(entries) => entries.is_empty(),
        }
    }

    /// What it is, for a message.
    pub(crate) fn describe(&self) -> String {
        match &self.value {
            Value::Null => "null".to_owned(),
            Value::Scalar(text) => format!("`{}`", &text[..text.floor_char_boundary(60)]),
            Value::List(_) => "a list".to_owned(),
            Value::Object(_) => "an object".to_owned(),
        }
    }

    /// The object that starts at `offset`, here or below.
    pub(crate) fn object_at(&self, offset: usize) -> Option<&Node> {
        match &self.value {
            Value::Object(_) if self.span.start as usize == offset => Some(self),
            Value::Object(entries) => entries.iter().find_map(|entry| entry.node.object_at(offset)),
            Value::List(items) => items.iter().find_map(|item| item.object_at(offset)),
            Value::Null | Value::Scalar(_) => None,
        }
    }
}
