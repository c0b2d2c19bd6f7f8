//! Reading typed fields from a tree, reporting every fault and carrying on.

use std::ops::Range;
use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::{Any, At, List, Opt, Table};
use crate::diagnostic::{File, Place, Report, suggest};
use crate::document::{Node, Value};
use crate::{Map, Text};

pub(crate) type Definitions = serde_json::Map<String, Json>;

pub(crate) trait Field: Sized {
    /// `None` after reporting why, or for a value that says nothing.
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self>;

    fn schema(definitions: &mut Definitions) -> Json;

    /// The value in today's spelling.
    fn json(&self) -> Json;

    fn is_unset(&self) -> bool {
        false
    }

    /// Takes from `parent` what is unset here.
    fn inherit(&mut self, _parent: &Self) {}
}

pub(crate) enum Slot {
    Field(&'static [&'static str]),
    Described(&'static str),
    Ignored(&'static str, &'static str),
}

impl Slot {
    fn spellings(&self) -> &[&'static str] {
        match self {
            Self::Field(spellings) => spellings,
            Self::Described(name) | Self::Ignored(name, _) => std::slice::from_ref(name),
        }
    }
}

fn plain(spelling: &str) -> &str {
    spelling.strip_prefix('~').unwrap_or(spelling)
}

/// Whether JoyLive reads `text` as `word`. It minds `_` and `-`, and the case of a few words.
fn is_javas(word: &str, text: &str) -> bool {
    match word {
        "CROSS_REGION_LIVE" => text == word || text == "CrossRegionLive",
        "ONE_REGION_LIVE" => text == word || text == "OneRegionLive",
        "CENTER" | "REJECT" => text == word,
        _ => text.eq_ignore_ascii_case(word),
    }
}

pub(crate) struct Reader<'a> {
    pub(crate) file: Arc<File>,
    pub(crate) report: &'a mut Report,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(file: Arc<File>, report: &'a mut Report) -> Self {
        Self { file, report }
    }

    pub(crate) fn place(&self, span: &Range<u32>) -> Place {
        self.file.place(span.start as usize..span.end as usize)
    }

    /// Reads a format that is not JoyLive's, of which JoyLive's habits say nothing.
    pub(crate) fn without_java<T>(&mut self, read: impl FnOnce(&mut Self) -> T) -> T {
        let java = std::mem::take(&mut self.report.java);
        let value = read(self);
        self.report.java = java;
        value
    }

    fn expected<T>(&mut self, what: &str, node: &Node, help: &str) -> Option<T> {
        let message = format_args!("expected {what}, found {}", node.describe());
        self.report.error("wrong-type", &self.place(&node.span), message, help);
        None
    }

    pub(crate) fn field<T: Field + Default>(&mut self, node: Option<&Node>) -> T {
        node.and_then(|node| T::read(node, self)).unwrap_or_default()
    }

    /// Sorts an object's entries into `found`, one for each of `slots`.
    pub(crate) fn fields<'n>(
        &mut self,
        node: &'n Node,
        slots: &[Slot],
        found: &mut [Option<&'n Node>],
    ) -> Option<()> {
        let Value::Object(entries) = &node.value else {
            return self.expected("an object", node, "write its fields between `{` and `}`");
        };
        let mut ranks = smallvec::SmallVec::<[usize; 32]>::from_elem(usize::MAX, slots.len());
        for entry in entries {
            let (key, at) = (entry.key.as_str(), || {
                self.file.place(entry.key_span.start as usize..entry.key_span.end as usize)
            });
            let slot = slots.iter().enumerate().find_map(|(index, slot)| {
                Some((
                    index,
                    slot,
                    slot.spellings().iter().position(|name| plain(name).eq_ignore_ascii_case(key))?,
                ))
            });
            let Some((index, slot, rank)) = slot else {
                if key != "$schema" {
                    let help = suggest(key, slots.iter().map(|slot| plain(slot.spellings()[0])));
                    self.report.warn(
                        "unknown-field",
                        &at(),
                        format_args!("unknown field `{key}` is ignored"),
                        help,
                    );
                }
                continue;
            };
            let (current, spelling) = (slot.spellings()[0], slot.spellings()[rank]);
            if let (Slot::Ignored(_, why), false) = (slot, entry.node.is_blank()) {
                self.report.warn(
                    "no-effect",
                    &at(),
                    format_args!("`{key}` is not applied: {why}"),
                    "remove it",
                );
            } else if spelling != key && !entry.node.is_blank() {
                let message = format_args!("JoyLive ignores `{key}`");
                match current.starts_with('~') {
                    true => {
                        self.report.java(&at(), message, "Java services will behave as if it were absent")
                    }
                    false => self.report.java(&at(), message, format_args!("write `{current}`")),
                }
            }
            if matches!(entry.node.value, Value::Null) {
                continue;
            }
            if found[index].is_some() {
                let message = format_args!("`{}` is given twice", plain(current));
                self.report.warn(
                    "duplicate",
                    &at(),
                    message,
                    "keep one: the current spelling counts, then the later entry",
                );
            }
            if rank <= ranks[index] {
                (found[index], ranks[index]) = (Some(&entry.node), rank);
            }
        }
        Some(())
    }

    /// The position in `words` of the one that `node` spells.
    pub(crate) fn choice(&mut self, node: &Node, words: &[&[&'static str]]) -> Option<usize> {
        fn letters(word: &str) -> impl Iterator<Item = u8> {
            word.bytes().filter(|byte| !b"_-~ ".contains(byte)).map(|byte| byte.to_ascii_lowercase())
        }
        let text = Text::read(node, self).filter(|text| !text.is_empty())?;
        let at = self.place(&node.span);
        for (index, spellings) in words.iter().enumerate() {
            let Some(word) = spellings.iter().find(|word| letters(word).eq(letters(&text))) else { continue };
            if word.starts_with('~') && word != &spellings[0] {
                self.report.java(
                    &at,
                    format_args!("JoyLive does not know `{text}`"),
                    format_args!("write `{}`", spellings[0]),
                );
            } else if word.starts_with('~') {
                self.report.java(
                    &at,
                    format_args!("JoyLive does not know `{text}`"),
                    "only Liveway services will apply it",
                );
            } else if !is_javas(word, &text) {
                self.report.java(
                    &at,
                    format_args!("JoyLive may not know `{text}`"),
                    format_args!("write `{word}`"),
                );
            }
            return Some(index);
        }
        let help = suggest(&text, words.iter().map(|spellings| plain(spellings[0])));
        self.report.error("unknown-value", &at, format_args!("unknown value `{text}`"), help);
        None
    }

    fn scalar<T>(&mut self, node: &Node, what: &str, parse: impl FnOnce(&str) -> Option<T>) -> Option<T> {
        if node.text() == Some("") {
            return None;
        }
        let help = "write the bare value, with no unit, sign of percent or digit separator";
        node.text().and_then(|text| parse(text.trim())).or_else(|| self.expected(what, node, help))
    }
}

impl Field for Text {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        node.text().map(Text::from).or_else(|| reader.expected("text", node, "write one value, in quotes"))
    }

    fn schema(_: &mut Definitions) -> Json {
        json!({ "type": ["string", "number", "boolean"] })
    }

    fn json(&self) -> Json {
        self.as_str().into()
    }
}

macro_rules! scalar {
    ($ty:ty, $kind:literal, $what:literal, $parse:expr) => {
        impl Field for $ty {
            fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
                reader.scalar(node, $what, $parse)
            }

            fn schema(_: &mut Definitions) -> Json {
                json!({ "type": [$kind, "string"] })
            }

            fn json(&self) -> Json {
                (*self).into()
            }
        }
    };
}

scalar!(bool, "boolean", "`true` or `false`", |text| text.to_ascii_lowercase().parse().ok());
scalar!(f64, "number", "a number", |text| text.parse().ok().filter(|number: &f64| number.is_finite()));
scalar!(i64, "integer", "a whole number", whole);
scalar!(i32, "integer", "a whole number within 32 bits", |text| whole(text)?.try_into().ok());

/// Also reads `100.0` and `1e3`, as long as no digit is lost.
fn whole(text: &str) -> Option<i64> {
    let exact = |number: &f64| number.fract() == 0.0 && number.abs() < (1u64 << 53) as f64;
    text.parse().ok().or_else(|| text.parse().ok().filter(exact).map(|number| number as i64))
}

impl Field for Any {
    fn read(node: &Node, _: &mut Reader<'_>) -> Option<Self> {
        (!node.is_blank()).then_some(Self)
    }

    fn schema(_: &mut Definitions) -> Json {
        json!({})
    }

    fn json(&self) -> Json {
        "…".into()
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

    fn inherit(&mut self, parent: &Self) {
        match (&mut self.0, &parent.0) {
            (Some(own), Some(parent)) => own.value.inherit(parent),
            (None, _) => self.clone_from(parent),
            (Some(_), None) => {}
        }
    }
}

/// An object that is inherited whole, not field by field.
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

impl<T: Field> Field for List<T> {
    /// One value stands for a list of one.
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let items = match &node.value {
            Value::List(items) => items,
            _ if node.is_blank() => &[][..],
            _ => std::slice::from_ref(node),
        };
        Some(items.iter().filter_map(|item| T::read(item, reader)).collect())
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
        if self.is_empty() {
            self.clone_from(parent);
        }
    }
}

impl<T: Field> Field for Table<T> {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        if !node.is_blank() && node.entries().is_empty() {
            return reader.expected("an object", node, "write `key: value` pairs");
        }
        let mut table = Vec::new();
        let mut positions = Map::default();
        for entry in node.entries().iter().filter(|entry| !matches!(entry.node.value, Value::Null)) {
            let key = At { value: entry.key.clone(), at: reader.place(&entry.key_span) };
            let Some(value) = T::read(&entry.node, reader) else { continue };
            let position = *positions.entry(&entry.key).or_insert(table.len());
            if position < table.len() {
                reader.report.warn(
                    "duplicate",
                    &key.at,
                    format_args!("`{}` is given twice", entry.key),
                    "keep one: the later counts",
                );
                table[position] = (key, value);
            } else {
                table.push((key, value));
            }
        }
        Some(Self(table.into()))
    }

    fn schema(definitions: &mut Definitions) -> Json {
        json!({ "type": "object", "additionalProperties": T::schema(definitions) })
    }

    fn json(&self) -> Json {
        // This is shown by `explain`, `diff` and the status page, and a Redis limit's parameters may hold a password.
        let shown = |key: &str, value: Json| match value.as_str().and_then(|text| text.rsplit_once('@')) {
            _ if key == "password" => "(hidden)".into(),
            Some((_, host)) if key == "address" => format!("(hidden)@{host}").into(),
            _ => value,
        };
        self.0.iter().map(|(key, value)| (key.to_string(), shown(key, value.json()))).collect()
    }

    fn is_unset(&self) -> bool {
        self.0.is_empty()
    }

    fn inherit(&mut self, parent: &Self) {
        if self.0.is_empty() {
            self.0 = parent.0.clone();
        }
    }
}
