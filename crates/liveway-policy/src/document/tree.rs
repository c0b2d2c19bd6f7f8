//! One tree for JSON and YAML.
//!
//! Scalars stay text until a field says what they are, so a 19-digit version keeps its digits and
//! the code `010` keeps its zero.

use std::ops::Range;

use crate::Text;

/// The most bytes of a scalar that a message quotes.
const QUOTED_BYTES: usize = 60;

/// Byte offsets in the decoded text.
pub(super) type Span = Range<u32>;

/// A value and where it is written.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub(crate) span: Span,
    pub(crate) value: Value,
}

/// What a node holds.
#[derive(Clone, Debug)]
pub(crate) enum Value {
    Null,
    /// A string, a number or a boolean.
    Scalar(Text),
    List(Vec<Node>),
    /// The entries in the order of the text. A key may occur more than once.
    Object(Vec<Entry>),
}

/// One key of an object, and its value.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) key: Text,
    pub(crate) key_span: Span,
    pub(crate) node: Node,
}

impl Node {
    /// The entries of an object. Any other value has none.
    pub(crate) fn entries(&self) -> &[Entry] {
        match &self.value {
            Value::Object(entries) => entries,
            _ => &[],
        }
    }

    /// The value of the last entry that has this key, in any case.
    pub(crate) fn get(&self, key: &str) -> Option<&Node> {
        self.entries().iter().rfind(|entry| entry.key.eq_ignore_ascii_case(key)).map(|entry| &entry.node)
    }

    /// The text of a scalar.
    pub(crate) fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Scalar(text) => Some(text),
            _ => None,
        }
    }

    pub(crate) fn is_null(&self) -> bool {
        matches!(self.value, Value::Null)
    }

    /// Whether the value says nothing: null, `""`, `[]` or `{}`.
    pub(crate) fn is_blank(&self) -> bool {
        match &self.value {
            Value::Null => true,
            Value::Scalar(text) => text.is_empty(),
            Value::List(items) => items.is_empty(),
            Value::Object(entries) => entries.is_empty(),
        }
    }

    /// What a message calls this value.
    pub(crate) fn describe(&self) -> String {
        match &self.value {
            Value::Null => "null".to_owned(),
            Value::Scalar(text) => format!("`{}`", &text[..text.floor_char_boundary(QUOTED_BYTES)]),
            Value::List(_) => "a list".to_owned(),
            Value::Object(_) => "an object".to_owned(),
        }
    }

    /// The object that starts at byte `offset`: this node, or one below it.
    pub(super) fn object_at(&self, offset: usize) -> Option<&Node> {
        match &self.value {
            Value::Object(_) if self.span.start as usize == offset => Some(self),
            Value::Object(entries) => entries.iter().find_map(|entry| entry.node.object_at(offset)),
            Value::List(items) => items.iter().find_map(|item| item.object_at(offset)),
            Value::Null | Value::Scalar(_) => None,
        }
    }
}
