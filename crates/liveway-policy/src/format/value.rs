//! The wrappers around a field's value: its place, its absence, and lists of it.

use std::ops::Deref;
use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::field::{Definitions, Field};
use super::reader::Reader;
use crate::Text;
use crate::diagnostic::{Place, Report};
use crate::document::{Node, Value};

/// A value and where it was written.
#[derive(Clone, Debug)]
pub struct At<T> {
    pub value: T,
    pub at: Place,
}

impl<T> Deref for At<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: Field> Field for At<T> {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { value: T::read(node, reader)?, at: reader.place(&node.span) })
    }

    fn schema(definitions: &mut Definitions) -> Json {
        T::schema(definitions)
    }

    fn json(&self) -> Json {
        self.value.json()
    }
}

/// An optional field. It is unset when it is absent, null or (unless it is text) `""`.
#[derive(Clone, Debug)]
pub struct Opt<T>(pub Option<At<T>>);

impl<T> Default for Opt<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> Deref for Opt<T> {
    type Target = Option<At<T>>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T> Opt<T> {
    /// The value without its place.
    pub(crate) fn value(&self) -> Option<&T> {
        self.0.as_ref().map(|field| &field.value)
    }

    pub(super) fn into_value(self) -> Option<T> {
        self.0.map(|field| field.value)
    }

    /// A copy of the value.
    pub(crate) fn get(&self) -> Option<T>
    where
        T: Copy,
    {
        self.value().copied()
    }

    /// The field's place or, if the field is unset, the place of its `object`.
    pub(crate) fn at<'a>(&'a self, object: &'a Place) -> &'a Place {
        self.0.as_ref().map_or(object, |field| &field.at)
    }
}

impl Opt<Text> {
    /// The text, or `""` if the field is unset.
    pub(crate) fn text(&self) -> &str {
        self.value().map_or("", Text::as_str)
    }

    /// The field, unless it is unset or `""`.
    pub(crate) fn given(&self) -> Option<&At<Text>> {
        self.0.as_ref().filter(|field| !field.is_empty())
    }

    /// As [`given`](Self::given), but reports an error if `object` lacks this field, called `name`.
    pub(crate) fn required(&self, name: &str, object: &Place, report: &mut Report) -> Option<&At<Text>> {
        let field = self.given();
        if field.is_none() {
            let message = format_args!("`{name}` is missing");
            let help = format_args!("give `{name}` a value");
            report.error("missing-field", self.at(object), message, help);
        }
        field
    }
}

impl Opt<bool> {
    /// Whether the field is set, and set to true.
    pub(crate) fn is_true(&self) -> bool {
        self.get() == Some(true)
    }
}

impl<T: Field + Clone> Field for Opt<T> {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self(At::read(node, reader)))
    }

    fn schema(definitions: &mut Definitions) -> Json {
        T::schema(definitions)
    }

    fn json(&self) -> Json {
        self.value().map_or(Json::Null, T::json)
    }

    fn is_unset(&self) -> bool {
        self.is_none()
    }

    /// An unset field becomes the parent's. An object that both have is inherited field by field.
    fn inherit(&mut self, parent: &Self) {
        match (&mut self.0, &parent.0) {
            (Some(own), Some(parent)) => own.value.inherit(parent),
            (None, _) => self.clone_from(parent),
            (Some(_), None) => {}
        }
    }
}

/// An object in an `Arc` is inherited whole, not field by field.
impl<T: Field> Field for Arc<T> {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        T::read(node, reader).map(Arc::new)
    }

    fn schema(definitions: &mut Definitions) -> Json {
        T::schema(definitions)
    }

    fn json(&self) -> Json {
        T::json(self)
    }
}

/// A list field. An empty list counts as unset. An inherited list is shared, not copied.
pub type List<T> = Arc<[T]>;

impl<T: Field> Field for List<T> {
    /// Reads a single value as a list of one. An item that cannot be read is left out.
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let nodes = match &node.value {
            Value::List(items) => items.as_slice(),
            _ if node.is_blank() => &[],
            _ => std::slice::from_ref(node),
        };
        Some(nodes.iter().filter_map(|item| T::read(item, reader)).collect())
    }

    fn schema(definitions: &mut Definitions) -> Json {
        let item = T::schema(definitions);
        json!({ "anyOf": [{ "type": "array", "items": item }, item] })
    }

    fn json(&self) -> Json {
        self.iter().map(T::json).collect()
    }

    fn is_unset(&self) -> bool {
        self.is_empty()
    }

    fn inherit(&mut self, parent: &Self) {
        if self.is_unset() {
            self.clone_from(parent);
        }
    }
}
