//! The headers that speak of one connection, and so must not be passed on to the next.

use http::header::{
    CONNECTION, CONTENT_LENGTH, HOST, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, TE, TRANSFER_ENCODING, UPGRADE,
};
use http::{HeaderMap, HeaderName};
use smallvec::SmallVec;

use super::tokens::tokens_of_line;
use crate::protocol::head::REQUEST_ID;

/// Removes the headers that are always hop-by-hop, and those that `Connection` names.
pub(crate) fn strip_hop_by_hop(headers: &mut HeaderMap) {
    let mut unwanted = SmallVec::<[HeaderName; 4]>::new();
    for (name, line) in headers.iter().filter(|(name, _)| is_always_hop_by_hop(name)) {
        unwanted.push(name.clone());
        if name == TRANSFER_ENCODING {
            // A message with both is framed by its encoding, so its length would be wrong on the next hop.
            unwanted.push(CONTENT_LENGTH);
        } else if name == CONNECTION && line != "keep-alive" {
            let named = tokens_of_line(line).filter_map(|token| HeaderName::from_bytes(token).ok());
            // A client must not be able to remove the host that its request was routed by, or the request's id.
            unwanted.extend(named.filter(|name| name != HOST && *name != REQUEST_ID));
        }
    }

    for name in &unwanted {
        headers.remove(name);
    }
}

#[inline]
fn is_always_hop_by_hop(name: &HeaderName) -> bool {
    static STANDARD: [HeaderName; 6] =
        [CONNECTION, TE, TRANSFER_ENCODING, UPGRADE, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION];
    STANDARD.contains(name) || matches!(name.as_str(), "keep-alive" | "proxy-connection")
}
