//! Objects with a fixed set of fields: the macro that declares one, and the code behind it.

use serde_json::{Value as Json, json};
use smallvec::{SmallVec, smallvec};

use super::field::{Definitions, Field};
use super::reader::Reader;
use super::secret::HIDDEN;
use super::spelling::Spelling;
use crate::diagnostic::suggest;
use crate::document::{Entry, Node, Value};

/// The key by which an editor finds a document's schema. Any object may have it.
const SCHEMA_KEY: &str = "$schema";

/// Declares a struct that is written as an object.
///
/// ```text
/// object! {
///     /// One lane of a lane space.
///     Lane {
///         /// What rules call this lane.
///         code ["code", "~oldCode"]: Opt<Text>,
///     }
///     describes ["name"]
///     ignores ["decorator" => "hosts are not rewritten for lanes"]
/// }
/// ```
///
/// - Each field lists its [`Spelling`]s, which are read in any case.
/// - A field's doc comment is one line. Users read it as the description in the JSON Schema.
/// - The keys under `describes` are for people and tools. They are accepted and not read.
/// - The keys under `ignores` draw a warning with the given reason, unless their value is blank.
///
/// The struct's name is also its name in the JSON Schema.
macro_rules! object {
    (
        $(#[doc = $about:literal])+
        $name:ident {
            $(#[doc = $description:literal] $field:ident [$($spelling:literal),+]: $type:ty,)+
        }
        $(describes [$($descriptive:literal),+])?
        $(ignores [$($ignored:literal => $reason:literal),+ $(,)?])?
    ) => {
        $(#[doc = $about])+
        #[derive(Clone, Debug, Default)]
        pub struct $name {
            /// Where the object is written.
            pub at: $crate::diagnostic::Place,
            $(#[doc = $description] pub $field: $type,)+
        }

        // The block keeps these imports out of the declaring module.
        const _: () = {
            use $crate::document::Node;
            use $crate::format::field::{Definitions, Field};
            use $crate::format::object::{self, Key, Usage};
            use $crate::format::reader::Reader;
            use $crate::format::spelling::Spelling;

            /// The keys of the struct's fields come first, in the order of the fields.
            const KEYS: &[Key] = &[
                $(Key {
                    spellings: &[$(Spelling::new($spelling)),+],
                    usage: Usage::Read { description: $description, schema: <$type>::schema },
                },)+
                $($(Key { spellings: &[Spelling::new($descriptive)], usage: Usage::Descriptive },)+)?
                $($(Key {
                    spellings: &[Spelling::new($ignored)],
                    usage: Usage::Ignored { reason: $reason },
                },)+)?
            ];

            impl Field for $name {
                fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
                    let mut values = object::find_values(node, KEYS, reader)?.into_iter();
                    Some(Self {
                        at: reader.place(&node.span),
                        $($field: object::read_value(values.next().flatten(), reader),)+
                    })
                }

                fn schema(definitions: &mut Definitions) -> serde_json::Value {
                    object::schema(stringify!($name), KEYS, definitions)
                }

                fn json(&self) -> serde_json::Value {
                    object::json(KEYS, [$(object::json_if_set(&self.$field)),+])
                }

                fn inherit(&mut self, parent: &Self) {
                    $(self.$field.inherit(&parent.$field);)+
                }
            }
        };
    };
}

/// A key that an object may have.
pub(super) struct Key {
    pub(super) spellings: &'static [Spelling],
    pub(super) usage: Usage,
}

/// What Liveway does with a key's value.
pub(super) enum Usage {
    /// The value is read into a field of the struct.
    Read { description: &'static str, schema: fn(&mut Definitions) -> Json },
    /// The value is for people and tools.
    Descriptive,
    /// The value is not applied, although its author may expect it to be.
    Ignored { reason: &'static str },
}

impl Key {
    /// The spelling that Liveway writes and recommends.
    fn current(&self) -> Spelling {
        self.spellings[0]
    }
}

/// The value that an object gives for one key.
#[derive(Clone, Copy)]
pub(super) struct FoundValue<'n> {
    node: &'n Node,
    /// The index of the spelling that the object uses. The current spelling is 0.
    spelling_index: usize,
}

/// The value of each key, in the order of the keys. No declared object has more than 32 keys, so
/// this does not allocate.
type FoundValues<'n> = SmallVec<[Option<FoundValue<'n>>; 32]>;

/// Finds the value of each of `keys` in `object`, and warns of entries that will not be applied.
///
/// If a key is given twice, the more current spelling counts, and then the later entry. Returns
/// `None` after reporting that the node is not an object.
pub(super) fn find_values<'n>(
    object: &'n Node,
    keys: &[Key],
    reader: &mut Reader<'_>,
) -> Option<FoundValues<'n>> {
    let Value::Object(entries) = &object.value else {
        let examples: Vec<_> = keys.iter().take(2).map(|key| key.current().name).collect();
        let help = format!("write its fields, such as `{}`, between `{{` and `}}`", examples.join("` and `"));
        reader.report_wrong_type(object, "an object", &help);
        return None;
    };

    let mut values: FoundValues<'n> = smallvec![None; keys.len()];
    for entry in entries {
        let Some((key_index, spelling_index)) = look_up(keys, &entry.key) else {
            warn_unknown(entry, keys, reader);
            continue;
        };
        let key = &keys[key_index];

        if !entry.node.is_blank() {
            warn_if_ignored(entry, key, key.spellings[spelling_index], reader);
        }
        if entry.node.is_null() {
            continue;
        }

        let earlier = values[key_index];
        if earlier.is_some() {
            warn_duplicate(entry, key, reader);
        }
        if earlier.is_none_or(|earlier| spelling_index <= earlier.spelling_index) {
            values[key_index] = Some(FoundValue { node: &entry.node, spelling_index });
        }
    }
    Some(values)
}

/// Reads a field. One that is absent or cannot be read is unset.
pub(super) fn read_value<T: Field + Default>(value: Option<FoundValue<'_>>, reader: &mut Reader<'_>) -> T {
    value.and_then(|value| T::read(value.node, reader)).unwrap_or_default()
}

/// The index of the key that is written as `name`, and the index of that spelling.
fn look_up(keys: &[Key], name: &str) -> Option<(usize, usize)> {
    keys.iter().enumerate().find_map(|(key_index, key)| {
        let spelling_index =
            key.spellings.iter().position(|spelling| spelling.name.eq_ignore_ascii_case(name))?;
        Some((key_index, spelling_index))
    })
}

fn warn_unknown(entry: &Entry, keys: &[Key], reader: &mut Reader<'_>) {
    if entry.key == SCHEMA_KEY {
        return;
    }
    // In YAML, `{token:abc}` without a space is a key with no value, and so is `{abc}`.
    let may_be_secret = reader.hides_values && (entry.node.is_null() || entry.key.contains([':', '=']));
    let name = if may_be_secret { HIDDEN } else { &entry.key };
    let message = format_args!("unknown field `{name}` is ignored");
    let help = suggest(&entry.key, keys.iter().map(|key| key.current().name));
    reader.report.warn("unknown-field", &reader.place(&entry.key_span), message, help);
}

/// Warns if Liveway or JoyLive ignores `entry`, which has this `spelling` of `key`.
fn warn_if_ignored(entry: &Entry, key: &Key, spelling: Spelling, reader: &mut Reader<'_>) {
    if let Usage::Ignored { reason } = key.usage {
        let message = format_args!("`{}` is not applied: {reason}", entry.key);
        reader.report.warn("no-effect", &reader.place(&entry.key_span), message, "remove it");
        return;
    }

    // Unlike Liveway, JoyLive minds the case of a key.
    let joylive_reads_it = !spelling.is_liveway_only && spelling.name == entry.key;
    if joylive_reads_it {
        return;
    }

    let at = reader.place(&entry.key_span);
    let message = format_args!("JoyLive ignores `{}`", entry.key);
    if key.current().is_liveway_only {
        reader.report.java(&at, message, "Java services will behave as if it were absent");
    } else {
        reader.report.java(&at, message, format_args!("write `{}`", key.current().name));
    }
}

fn warn_duplicate(entry: &Entry, key: &Key, reader: &mut Reader<'_>) {
    let message = format_args!("`{}` is given twice", key.current().name);
    let help = "keep one: the current spelling counts, then the later entry";
    reader.report.warn("duplicate", &reader.place(&entry.key_span), message, help);
}

/// Adds the schema of the object called `name` to `definitions`, and returns a reference to it.
pub(super) fn schema(name: &str, keys: &[Key], definitions: &mut Definitions) -> Json {
    let mut properties = serde_json::Map::new();
    for key in keys {
        let property = match key.usage {
            Usage::Read { description, schema } => {
                let value = schema(definitions);
                json!({ "description": description.trim(), "anyOf": [value, { "type": "null" }] })
            }
            Usage::Descriptive => json!({ "description": "Descriptive." }),
            Usage::Ignored { reason } => json!({ "description": format!("Not applied: {reason}.") }),
        };
        for spelling in key.spellings {
            properties.insert(spelling.name.into(), property.clone());
        }
    }

    let object = json!({ "type": "object", "properties": properties, "additionalProperties": false });
    definitions.insert(name.into(), object);
    json!({ "$ref": format!("#/$defs/{name}") })
}

/// An object of the `values` that are set, each under the current spelling of its key.
pub(super) fn json(keys: &[Key], values: impl IntoIterator<Item = Option<Json>>) -> Json {
    keys.iter().zip(values).filter_map(|(key, value)| Some((key.current().name, value?))).collect()
}

pub(super) fn json_if_set(field: &impl Field) -> Option<Json> {
    if field.is_unset() { None } else { Some(field.json()) }
}
