//! The two macros that declare a format. A spelling that starts with `~` is one that Liveway reads
//! and today's JoyLive does not.

/// Declares an object: `field ["spelling", "alias"]: Type`. Fields under `describes` are for people
/// and tools; those under `ignores` draw a warning unless they are blank.
macro_rules! object {
    (
        $(#[doc = $about:literal])* $name:ident {
            $(#[doc = $doc:literal] $field:ident [$($key:literal),+]: $ty:ty,)*
        }
        $(describes [$($described:literal),*])?
        $(ignores [$($ignored:literal => $why:literal),*])?
    ) => {
        $(#[doc = $about])*
        #[derive(Clone, Debug, Default)]
        pub struct $name {
            pub at: $crate::diagnostic::Place,
            $(#[doc = $doc] pub $field: $ty,)*
        }

        impl $crate::format::Field for $name {
            fn read(node: &$crate::document::Node, reader: &mut $crate::format::Reader<'_>) -> Option<Self> {
                const SLOTS: &[$crate::format::Slot] = &[
                    $($crate::format::Slot::Field(&[$($key),+]),)*
                    $($($crate::format::Slot::Described($described),)*)?
                    $($($crate::format::Slot::Ignored($ignored, $why),)*)?
                ];
                let mut found = [None; SLOTS.len()];
                reader.fields(node, SLOTS, &mut found)?;
                let mut found = found.into_iter();
                Some(Self { at: reader.place(&node.span), $($field: reader.field(found.next().flatten()),)* })
            }

            fn schema(definitions: &mut $crate::format::Definitions) -> serde_json::Value {
                let mut fields = serde_json::Map::new();
                $(for key in [$($key),+] {
                    let schema = <$ty as $crate::format::Field>::schema(definitions);
                    let field = serde_json::json!({ "description": $doc.trim(), "anyOf": [schema, { "type": "null" }] });
                    fields.insert(key.trim_start_matches('~').into(), field);
                })*
                $($(fields.insert($described.into(), serde_json::json!({ "description": "Descriptive." }));)*)?
                $($(fields.insert($ignored.into(), serde_json::json!({ "description": concat!("Not applied: ", $why, ".") }));)*)?
                let object = serde_json::json!({ "type": "object", "properties": fields, "additionalProperties": false });
                definitions.insert(stringify!($name).into(), object);
                serde_json::json!({ "$ref": concat!("#/$defs/", stringify!($name)) })
            }

            fn json(&self) -> serde_json::Value {
                let mut fields = serde_json::Map::new();
                $(if !self.$field.is_unset() {
                    fields.insert([$($key),+][0].trim_start_matches('~').into(), self.$field.json());
                })*
                fields.into()
            }

            fn inherit(&mut self, parent: &Self) {
                $(self.$field.inherit(&parent.$field);)*
            }
        }
    };
}

/// Declares a closed set of words. Case, `_` and `-` do not count, and `""` means unset.
macro_rules! choice {
    ($(#[doc = $about:literal])* $name:ident { $($variant:ident [$($word:literal),+]),+ $(,)? }) => {
        $(#[doc = $about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name { $($variant),+ }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(match self { $(Self::$variant => [$($word),+][0].trim_start_matches('~')),+ })
            }
        }

        impl $crate::format::Field for $name {
            fn read(node: &$crate::document::Node, reader: &mut $crate::format::Reader<'_>) -> Option<Self> {
                reader.choice(node, &[$(&[$($word),+]),+]).map(|index| [$(Self::$variant),+][index])
            }

            fn schema(_: &mut $crate::format::Definitions) -> serde_json::Value {
                let words = [$($($word,)+)+ ""].map(|word| word.trim_start_matches('~'));
                serde_json::json!({ "enum": words })
            }

            fn json(&self) -> serde_json::Value {
                self.to_string().into()
            }
        }
    };
}
