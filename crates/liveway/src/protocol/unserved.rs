//! The header by which a unit guard tells its caller that a request has not run, and may be sent again.
//!
//! `x-liveway-refusal` cannot tell that: a handler that has run may pass on the refusal that one of its own calls
//! got. So this header names the caller that was refused, and our server layers take it off a handler's response.

use http::{HeaderMap, HeaderName, HeaderValue, Response};

const UNSERVED: HeaderName = HeaderName::from_static("x-liveway-unserved");

/// Why a guard has turned a request away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unserved {
    /// A shift has stopped the write, or has just moved users.
    DuringShift,
    /// Another unit serves the user, and the guard knows of no shift. The caller may know of one.
    WrongUnit,
}

impl Unserved {
    fn prefix(self) -> &'static str {
        match self {
            Self::DuringShift => "shift/",
            Self::WrongUnit => "unit/",
        }
    }

    /// Says in a refusal's headers that it is for the service `caller`.
    pub(crate) fn write(self, caller: &str, headers: &mut HeaderMap) {
        if let Ok(value) = HeaderValue::try_from(format!("{}{caller}", self.prefix())) {
            headers.insert(UNSERVED, value);
        }
    }

    /// Whether a response has the form of a guard's refusal. It spares the others a look at their headers.
    #[inline]
    pub(crate) fn may_be_in<B: http_body::Body>(response: &Response<B>, is_grpc: bool) -> bool {
        if is_grpc { response.body().is_end_stream() } else { response.status().is_client_error() }
    }

    /// What a response says to the service `caller`.
    pub(crate) fn read(caller: &str, headers: &HeaderMap) -> Option<Self> {
        let named = headers.get(UNSERVED)?.as_bytes().strip_suffix(caller.as_bytes())?;
        [Self::DuringShift, Self::WrongUnit].into_iter().find(|cause| named == cause.prefix().as_bytes())
    }

    pub(crate) fn remove(headers: &mut HeaderMap) {
        headers.remove(UNSERVED);
    }
}
