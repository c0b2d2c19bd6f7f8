//! Fields that hold one of a closed set of keywords.

use serde_json::{Value as Json, json};

use super::field::Field;
use super::reader::Reader;
use super::spelling::Spelling;
use crate::Text;
use crate::diagnostic::{Place, Report, suggest};
use crate::document::Node;

/// Declares an enum whose variants are written as keywords.
///
/// ```text
/// choice! {
///     /// What a unit or a cell accepts.
///     Access {
///         ReadWrite ["READ_WRITE"],
///         Read ["READ", "~READ_ONLY"],
///     }
/// }
/// ```
///
/// Each variant lists its [`Spelling`]s, and is displayed as the first. When a keyword is read,
/// case, `_` and `-` do not count, and `""` means unset.
macro_rules! choice {
    (
        $(#[doc = $about:literal])+
        $name:ident { $($variant:ident [$($spelling:literal),+],)+ }
    ) => {
        $(#[doc = $about])+
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name {
            $($variant,)+
        }

        // The block keeps these imports out of the declaring module.
        const _: () = {
            use $crate::document::Node;
            use $crate::format::choice::{self, Keyword};
            use $crate::format::field::{Definitions, Field};
            use $crate::format::reader::Reader;
            use $crate::format::spelling::Spelling;

            /// The keywords in the order of the variants, so that a variant is its own index.
            const KEYWORDS: &[Keyword] = &[$(Keyword(&[$(Spelling::new($spelling)),+])),+];
            const VARIANTS: &[$name] = &[$($name::$variant),+];

            impl std::fmt::Display for $name {
                fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                    f.write_str(KEYWORDS[*self as usize].current().name)
                }
            }

            impl Field for $name {
                fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
                    choice::read(node, KEYWORDS, reader).map(|index| VARIANTS[index])
                }

                fn schema(_: &mut Definitions) -> serde_json::Value {
                    choice::schema(KEYWORDS)
                }

                fn json(&self) -> serde_json::Value {
                    self.to_string().into()
                }
            }
        };
    };
}

/// The spellings of one variant.
pub(super) struct Keyword(pub(super) &'static [Spelling]);

impl Keyword {
    /// The spelling that Liveway writes and recommends.
    pub(super) fn current(&self) -> Spelling {
        self.0[0]
    }

    /// The spelling that `text` is, if any.
    fn spelling_of(&self, text: &str) -> Option<Spelling> {
        self.0.iter().copied().find(|spelling| significant_bytes(spelling.name).eq(significant_bytes(text)))
    }
}

/// Reads a keyword, and returns its index among `keywords`.
pub(super) fn read(node: &Node, keywords: &[Keyword], reader: &mut Reader<'_>) -> Option<usize> {
    let text = Text::read(node, reader).filter(|text| !text.is_empty())?;
    let at = reader.place(&node.span);

    for (index, keyword) in keywords.iter().enumerate() {
        if let Some(spelling) = keyword.spelling_of(&text) {
            check_for_java(&text, spelling, keyword, &at, reader.report);
            return Some(index);
        }
    }

    let help = suggest(&text, keywords.iter().map(|keyword| keyword.current().name));
    reader.report.error("unknown-value", &at, format_args!("unknown value `{text}`"), help);
    None
}

/// The JSON Schema that allows every spelling, and `""` for unset.
pub(super) fn schema(keywords: &[Keyword]) -> Json {
    let spellings = keywords.iter().flat_map(|keyword| keyword.0);
    let names: Vec<_> = spellings.map(|spelling| spelling.name).chain([""]).collect();
    json!({ "enum": names })
}

/// The bytes by which two words are compared: in lower case, and without separators.
fn significant_bytes(word: &str) -> impl Iterator<Item = u8> {
    word.bytes().filter(|byte| !b"_-~ ".contains(byte)).map(|byte| byte.to_ascii_lowercase())
}

/// Warns if JoyLive would not read `text`, which Liveway has read as this `spelling` of `keyword`.
fn check_for_java(text: &str, spelling: Spelling, keyword: &Keyword, at: &Place, report: &mut Report) {
    if spelling.is_liveway_only {
        let message = format_args!("JoyLive does not know `{text}`");
        if spelling == keyword.current() {
            report.java(at, message, "only Liveway services will apply it");
        } else {
            report.java(at, message, format_args!("write `{}`", keyword.current().name));
        }
    } else if !joylive_reads_as(text, spelling.name) {
        let message = format_args!("JoyLive may not know `{text}`");
        report.java(at, message, format_args!("write `{}`", spelling.name));
    }
}

/// Whether JoyLive reads `text` as `keyword`. JoyLive minds `_` and `-`, and the case of a few words.
fn joylive_reads_as(text: &str, keyword: &str) -> bool {
    match keyword {
        "CROSS_REGION_LIVE" => text == keyword || text == "CrossRegionLive",
        "ONE_REGION_LIVE" => text == keyword || text == "OneRegionLive",
        "CENTER" | "REJECT" => text == keyword,
        _ => text.eq_ignore_ascii_case(keyword),
    }
}
