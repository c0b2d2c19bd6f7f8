//! The headers that tell an instance where a request came from.

use std::cell::RefCell;
use std::net::IpAddr;

use http::header::{FORWARDED, HOST};
use http::{HeaderMap, HeaderName, HeaderValue};
use liveway_policy::Text;
use liveway_policy::request::{Connection, field, remove_where};

use super::tokens::tokens;

static X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Whether this header says where a request came from, which only a trusted proxy may say.
pub(crate) fn is_forwarding(name: &HeaderName) -> bool {
    name == FORWARDED || name.as_str().starts_with("x-forwarded-") || name.as_str() == "x-real-ip"
}

/// Sets `X-Forwarded-For`, `-Proto` and `-Host`. What a trusted proxy has said is kept, and what any other
/// peer has said is removed.
pub(super) fn add_forwarded(headers: &mut HeaderMap, connection: &Connection) {
    if !connection.trusted {
        remove_where(headers, is_forwarding);
    }

    if let Some(peer) = connection.peer.and_then(address_text) {
        let chain = if connection.trusted { extended_chain(headers, peer) } else { Some(peer) };
        if let Some(chain) = chain {
            headers.insert(&X_FORWARDED_FOR, chain);
        }
    }

    let scheme = if connection.tls.is_some() {
        const { HeaderValue::from_static("https") }
    } else {
        const { HeaderValue::from_static("http") }
    };
    headers.entry(&X_FORWARDED_PROTO).or_insert(scheme);

    if let Some(host) = field(headers, &HOST).cloned() {
        headers.entry(&X_FORWARDED_HOST).or_insert(host);
    }
}

/// The addresses in `X-Forwarded-For`, followed by `peer`, in one line.
fn extended_chain(headers: &HeaderMap, peer: HeaderValue) -> Option<HeaderValue> {
    let mut earlier = Text::default();
    for address in tokens(headers, &X_FORWARDED_FOR).filter_map(|token| str::from_utf8(token).ok()) {
        earlier.push_str(address);
        earlier.push_str(", ");
    }

    if earlier.is_empty() {
        return Some(peer);
    }
    HeaderValue::from_bytes(&[earlier.as_bytes(), peer.as_bytes()].concat()).ok()
}

/// An address that has been formatted before.
struct FormattedAddress {
    address: IpAddr,
    text: HeaderValue,
}

thread_local! {
    /// The addresses that this thread has formatted lately, with a slot for each value of the last byte.
    static RECENT_ADDRESSES: RefCell<[Option<FormattedAddress>; 256]> =
        const { RefCell::new([const { None }; 256]) };
}

/// The address as a header's value. It is cached, because formatting an address costs as much as routing a
/// request, and one client sends many requests.
fn address_text(address: IpAddr) -> Option<HeaderValue> {
    let last_byte = match address {
        IpAddr::V4(address) => address.to_bits() as u8,
        IpAddr::V6(address) => address.to_bits() as u8,
    };

    RECENT_ADDRESSES.with_borrow_mut(|recent| {
        let slot = &mut recent[usize::from(last_byte)];
        if let Some(known) = slot
            && known.address == address
        {
            return Some(known.text.clone());
        }

        let text = HeaderValue::try_from(address.to_string()).ok()?;
        *slot = Some(FormattedAddress { address, text: text.clone() });
        Some(text)
    })
}
