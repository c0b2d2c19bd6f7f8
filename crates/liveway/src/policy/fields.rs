//! The part of a document that a builder has written so far.

use std::fmt;
use std::time::Duration;

use liveway_policy::duration;
use serde_json::Value as Json;

/// The fields that hold a secret, or may hold one further in.
const SECRET_FIELDS: [&str; 4] = ["token", "secretKey", "authPolicy", "authPolicies"];

/// A JSON object. A field is named by its path, such as `clusterPolicy.type`.
#[derive(Clone, Default)]
pub(super) struct Fields(serde_json::Map<String, Json>);

impl Fields {
    pub(super) fn with(mut self, path: &str, value: impl Into<Json>) -> Self {
        *self.field(path) = value.into();
        self
    }

    pub(super) fn with_time(self, path: &str, time: Duration) -> Self {
        self.with(path, duration::to_text(time))
    }

    /// Adds an item to a list.
    pub(super) fn with_item(mut self, path: &str, item: impl Into<Json>) -> Self {
        match self.field(path) {
            Json::Array(items) => items.push(item.into()),
            absent => *absent = Json::Array(vec![item.into()]),
        }
        self
    }

    /// Sets each of the fields of `other` in the object at `path`.
    pub(super) fn with_all(mut self, path: &str, other: Self) -> Self {
        for (name, value) in other.0 {
            self.field(path)[name] = value;
        }
        self
    }

    /// The field, which is null if it has not been set.
    fn field(&mut self, path: &str) -> &mut Json {
        let mut names = path.split('.');
        let outermost = self.0.entry(names.next().unwrap_or_default()).or_insert(Json::Null);
        names.fold(outermost, |object, name| &mut object[name])
    }
}

impl From<Fields> for Json {
    fn from(fields: Fields) -> Self {
        Self::Object(fields.0)
    }
}

impl fmt::Debug for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hidden = Json::from("(hidden)");
        let shown = self.0.iter().map(|(name, value)| {
            (name, if SECRET_FIELDS.contains(&name.as_str()) { &hidden } else { value })
        });
        f.debug_map().entries(shown).finish()
    }
}
