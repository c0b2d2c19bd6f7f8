//! A field whose keys are chosen by the policy's author, such as `labels`.

use serde_json::{Value as Json, json};

use super::field::{Definitions, Field};
use super::reader::Reader;
use super::secret::HIDDEN;
use super::value::{At, List};
use crate::document::Node;
use crate::{Map, Text};

/// Keys and their values, in the order of the document. Each key occurs once.
#[derive(Clone, Debug)]
pub struct Table<T>(pub List<(At<Text>, T)>);

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(List::default())
    }
}

impl Table<Text> {
    /// The value of `key`. Case counts, unlike in the names of declared fields.
    pub(crate) fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().rfind(|(name, _)| name.value == key).map(|(_, value)| value.as_str())
    }
}

impl<T: Field> Field for Table<T> {
    /// Leaves out the keys whose value is null. Of a key's two values, the later counts.
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        if !node.is_blank() && node.entries().is_empty() {
            reader.report_wrong_type(node, "an object", "write `key: value` pairs");
            return None;
        }

        let mut pairs = Vec::new();
        let mut positions = Map::default();
        for entry in node.entries().iter().filter(|entry| !entry.node.is_null()) {
            let Some(value) = T::read(&entry.node, reader) else { continue };
            let key = At { value: entry.key.clone(), at: reader.place(&entry.key_span) };

            if let Some(&position) = positions.get(&entry.key) {
                let message = format_args!("`{}` is given twice", entry.key);
                reader.report.warn("duplicate", &key.at, message, "keep one: the later counts");
                pairs[position] = (key, value);
            } else {
                positions.insert(&entry.key, pairs.len());
                pairs.push((key, value));
            }
        }
        Some(Self(pairs.into()))
    }

    fn schema(definitions: &mut Definitions) -> Json {
        json!({ "type": "object", "additionalProperties": T::schema(definitions) })
    }

    fn json(&self) -> Json {
        self.0.iter().map(|(key, value)| (key.to_string(), hide_secret(key, value.json()))).collect()
    }

    fn is_unset(&self) -> bool {
        self.0.is_empty()
    }

    fn inherit(&mut self, parent: &Self) {
        if self.is_unset() {
            self.0 = parent.0.clone();
        }
    }
}

/// Hides a password, and the credentials in an address.
///
/// The parameters of a Redis limit may hold either, and `explain`, `diff` and the status page show
/// tables.
fn hide_secret(key: &str, value: Json) -> Json {
    if key.to_ascii_lowercase().ends_with("password") {
        return HIDDEN.into();
    }
    match value.as_str() {
        Some(address) if key == "address" => hide_credentials(&hide_socket_password(address)).into(),
        _ => value,
    }
}

/// The URL of a Unix socket has its password in the query.
fn hide_socket_password(address: &str) -> String {
    if let Some((before, socket)) = address.split_once("unix:")
        && let Some((path, query)) = socket.split_once('?')
        && query.contains("pass=")
    {
        return format!("{before}unix:{path}?{HIDDEN}");
    }
    address.to_owned()
}

/// Of a list of URLs, this hides all up to the last credentials.
fn hide_credentials(address: &str) -> String {
    match address.rsplit_once('@') {
        Some((_credentials, host)) => format!("{HIDDEN}@{host}"),
        None => address.to_owned(),
    }
}
