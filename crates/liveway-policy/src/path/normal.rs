//! The normal form of a path, in which all spellings of it are equal.

use std::borrow::Cow;

use percent_encoding::percent_encode_byte;

use crate::request::byte_class;

/// The bytes that mean the same with and without an escape.
const UNRESERVED: [bool; 256] = byte_class(b"-._~");

/// The form in which paths are matched: escapes are spelt in one way, and dot segments are resolved.
///
/// Empty segments may remain. Look-up skips them.
pub fn normal(path: &str) -> Cow<'_, str> {
    let path = normalise_escapes(path);
    if !has_dot_segment(&path) {
        return path;
    }

    let mut segments = Vec::new();
    for segment in path.split('/') {
        match segment {
            "" | "." => {}
            ".." => {
                segments.pop();
            }
            segment => segments.push(segment),
        }
    }
    format!("/{}", segments.join("/")).into()
}

/// Whether some segment is `.` or `..`, escaped or not.
pub fn has_dot_segment(path: &str) -> bool {
    let may_have_dot = path.bytes().any(|byte| byte == b'.' || byte == b'%');
    may_have_dot && normalise_escapes(path).split('/').any(|segment| matches!(segment, "." | ".."))
}

/// Decodes the escapes of unreserved bytes, and puts the other escapes in upper case.
///
/// Spaces, bytes that are not visible ASCII and a `%` that starts no escape are escaped.
pub(super) fn normalise_escapes(path: &str) -> Cow<'_, str> {
    let needs_no_escape = |byte: u8| byte != b'%' && byte.is_ascii_graphic();
    if path.bytes().all(needs_no_escape) {
        return path.into();
    }

    let mut out = String::with_capacity(path.len());
    let mut rest = path.as_bytes();
    while let [first, after_first @ ..] = rest {
        if let Some((byte, after_escape)) = split_escape(rest) {
            push_byte(&mut out, byte, UNRESERVED[usize::from(byte)]);
            rest = after_escape;
        } else {
            push_byte(&mut out, *first, needs_no_escape(*first));
            rest = after_first;
        }
    }
    out.into()
}

/// If `bytes` start with an escape such as `%2F`: the byte that it stands for, and what follows it.
#[inline]
pub(super) fn split_escape(bytes: &[u8]) -> Option<(u8, &[u8])> {
    let [b'%', high, low, rest @ ..] = bytes else { return None };
    let high = char::from(*high).to_digit(16)?;
    let low = char::from(*low).to_digit(16)?;
    Some(((high * 16 + low) as u8, rest))
}

#[inline]
fn push_byte(out: &mut String, byte: u8, unescaped: bool) {
    if unescaped {
        out.push(byte.into());
    } else {
        out.push_str(percent_encode_byte(byte));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_path_has_one_normal_form() {
        for (path, expected) in [
            ("/a/../b", "/b"),
            ("/%61%2fb", "/a%2Fb"),
            ("/a/%2e%2E/b", "/b"),
            ("/中", "/%E4%B8%AD"),
            ("/%", "/%25"),
        ] {
            assert_eq!(normal(path), expected);
        }
    }

    #[test]
    fn a_dot_segment_is_found_through_one_level_of_escapes() {
        assert!(has_dot_segment("/a/.%2e/b"));
        assert!(has_dot_segment("/."));
        assert!(!has_dot_segment("/a.b/.../%252e"));
    }
}
