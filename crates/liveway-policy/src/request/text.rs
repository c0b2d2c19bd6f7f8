//! Decoding and classifying the bytes of a request.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// Does what `String::from_utf8_lossy` does, which by itself is several times slower on valid text.
#[inline]
pub(crate) fn lossy_text(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) => text.into(),
        Err(_) => String::from_utf8_lossy(bytes),
    }
}

/// Decodes a name or value of a query: `+` is a space, and a bad escape stays as it is written.
pub fn form_decode(text: &str) -> Cow<'_, str> {
    if !text.bytes().any(|byte| byte == b'+' || byte == b'%') {
        return text.into();
    }
    let with_spaces = text.replace('+', " ");
    percent_decode_str(&with_spaces).decode_utf8_lossy().into_owned().into()
}

/// Whether `text` is an HTTP token, as the name of a header, cookie or baggage member must be.
pub fn is_token(text: &[u8]) -> bool {
    static TOKEN_BYTES: [bool; 256] = byte_class(b"!#$%&'*+-.^_`|~");
    // Unlike `all`, a fold does not branch on each byte.
    !text.is_empty() && text.iter().fold(true, |all, &byte| all & TOKEN_BYTES[usize::from(byte)])
}

/// A table that says of each byte whether it is an ASCII letter, a digit or one of `others`.
pub(crate) const fn byte_class(mut others: &[u8]) -> [bool; 256] {
    let mut class = [false; 256];

    let mut byte = 0_u8;
    while byte.is_ascii() {
        class[byte as usize] = byte.is_ascii_alphanumeric();
        byte += 1;
    }

    while let [other, rest @ ..] = others {
        class[*other as usize] = true;
        others = rest;
    }
    class
}
