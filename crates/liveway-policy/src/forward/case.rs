//! Changes the case of a text as Go does, so that a rule matches what it matches in BFE.

use smallvec::SmallVec;

/// Whether a comparison tells upper case from lower case.
#[derive(Clone, Copy, Debug)]
pub(super) enum Case {
    Sensitive,
    Insensitive,
}

/// A text whose case was changed. An ASCII text of up to 128 bytes needs no allocation.
type Converted = SmallVec<[u8; 128]>;

/// Go's `strings.ToUpper`.
pub(super) fn to_upper(text: &[u8]) -> Converted {
    if text.is_ascii() {
        return text.iter().map(u8::to_ascii_uppercase).collect();
    }
    convert_characters(text, |character| only_character(character.to_uppercase()).unwrap_or(character))
}

/// Go's `strings.ToLower`.
pub(super) fn to_lower(text: &[u8]) -> Converted {
    if text.is_ascii() {
        return text.iter().map(u8::to_ascii_lowercase).collect();
    }
    convert_characters(text, |character| match character {
        // Rust adds a combining dot after the `i`, and Go does not.
        'İ' => 'i',
        _ => only_character(character.to_lowercase()).unwrap_or(character),
    })
}

fn convert_characters(text: &[u8], convert: impl Fn(char) -> char) -> Converted {
    let converted: String = String::from_utf8_lossy(text).chars().map(convert).collect();
    converted.into_bytes().into()
}

/// The result of a case mapping, if it is a single character. Go never turns one character into
/// two, so `ß` stays as it is.
fn only_character(mut mapped: impl ExactSizeIterator<Item = char>) -> Option<char> {
    if mapped.len() == 1 { mapped.next() } else { None }
}
