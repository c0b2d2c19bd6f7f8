//! Reading a header whose value is a list, separated by commas.

use http::{HeaderMap, HeaderName, HeaderValue};
use liveway_policy::request::field;

/// The items in one line of a header, without the spaces around them.
pub(super) fn tokens_of_line(line: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    line.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii)
}

/// The items in all the lines of a header.
pub(super) fn tokens<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    headers.get_all(name).into_iter().flat_map(tokens_of_line)
}

/// Whether any item of a header passes `test`.
#[inline]
pub(super) fn any_token(headers: &HeaderMap, name: &HeaderName, test: impl Fn(&[u8]) -> bool) -> bool {
    // The header is usually missing, and `field` finds that out faster than `get_all` does.
    field(headers, name).is_some() && tokens(headers, name).any(test)
}

/// Whether a header has this item, in upper or lower case.
#[inline]
pub(super) fn has_token(headers: &HeaderMap, name: &HeaderName, wanted: &[u8]) -> bool {
    any_token(headers, name, |token| token.eq_ignore_ascii_case(wanted))
}
