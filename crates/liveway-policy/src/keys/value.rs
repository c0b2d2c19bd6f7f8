//! The values of routing keys: JoyLive's lists, and what a plain header can carry.

/// The values in a list, which JoyLive writes as `[a|b]` or `[a,b]`. Any other text is one value.
pub(crate) fn list_values(value: &str) -> impl Iterator<Item = &str> {
    let list = value.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let is_list = list.is_some();
    list.unwrap_or(value).split(move |character| is_list && matches!(character, '|' | ','))
}

/// The first value of a list, or all of a text that is no list.
pub(super) fn first_value(value: &str) -> &str {
    if value.starts_with('[') { list_values(value).next().unwrap_or_default() } else { value }
}

/// Whether a header carries this value unchanged: it is printable ASCII, with no space at either end.
pub(super) fn fits_header(value: &str) -> bool {
    value.bytes().all(|byte| (b' '..=b'~').contains(&byte)) && value.trim_ascii().len() == value.len()
}

/// Whether a known key's header carries this value unchanged. One that looks like a list would be cut.
pub(super) fn fits_known_header(value: &str) -> bool {
    fits_header(value) && first_value(value).len() == value.len()
}
