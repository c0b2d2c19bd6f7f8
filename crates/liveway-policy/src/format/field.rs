//! What every type in a format can do.

use serde_json::Value as Json;

use super::reader::Reader;
use crate::document::Node;

/// The `$defs` of a JSON Schema: the schema of each object, by the name of its type.
pub(crate) type Definitions = serde_json::Map<String, Json>;

/// A type that a declared field can have.
pub(crate) trait Field: Sized {
    /// Reads the value from a node.
    ///
    /// Returns `None` after reporting a fault. Also returns `None`, and reports nothing, for a node
    /// that says nothing, such as `""` in place of a number.
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self>;

    /// The type's JSON Schema. The objects that it refers to are added to `definitions`.
    fn schema(definitions: &mut Definitions) -> Json;

    /// The value as it is shown to people, with every name in its current spelling.
    fn json(&self) -> Json;

    /// Whether the document left the field out. An object's [`json`](Self::json) omits such a field.
    fn is_unset(&self) -> bool {
        false
    }

    /// Takes from `parent` whatever is unset in this value.
    fn inherit(&mut self, _parent: &Self) {}
}
