//! Host names and ports.

use std::borrow::Cow;

/// Splits an authority into its host and its port. A colon within an IPv6 address's brackets starts no port.
pub fn split_port(authority: &str) -> (&str, Option<&str>) {
    let last_delimiter = authority.bytes().rposition(|byte| byte == b':' || byte == b']');
    match last_delimiter {
        Some(at) if authority.as_bytes()[at] == b':' => (&authority[..at], Some(&authority[at + 1..])),
        _ => (authority, None),
    }
}

/// A host or service name as tables are keyed: in lower case, without a final dot.
pub fn host_key(host: &str) -> Cow<'_, str> {
    let host = host.strip_suffix('.').unwrap_or(host);
    if host.bytes().any(|byte| byte.is_ascii_uppercase()) {
        host.to_ascii_lowercase().into()
    } else {
        host.into()
    }
}
