//! Tells how a call failed from the errors of hyper, h2, reqwest and the operating system.

use std::error::Error as StdError;
use std::io;

use super::{CallError, CallErrorKind, HandshakeError};
use crate::error::causes;

/// The kind that an error and its sources show, or `None` if none of them has to do with the network.
pub(super) fn kind_of(error: &(dyn StdError + 'static)) -> Option<CallErrorKind> {
    let mut kind = None;
    let mut is_inside_http_client = false;
    for cause in causes(error) {
        if let Some(own) = as_call_error(cause) {
            return Some(if is_inside_http_client {
                // An HTTP client holds one of our errors only if the request's body failed on its way out.
                CallErrorKind::Request
            } else if own.has_ended_a_call {
                CallErrorKind::Middleware
            } else {
                own.kind
            });
        }
        if let Some(certain) = certain_kind(cause) {
            return Some(certain);
        }
        is_inside_http_client |= is_of_http_client(cause);
        if is_inside_http_client || cause.is::<io::Error>() || is_timeout(cause) {
            kind = Some(CallErrorKind::NoAnswer);
        }
    }
    kind
}

/// `io::Error` leaves the error that it wraps out of its sources, so that one is looked at here.
pub(super) fn as_call_error<'a>(cause: &'a (dyn StdError + 'static)) -> Option<&'a CallError> {
    match cause.downcast_ref::<io::Error>() {
        Some(wrapper) => wrapper.get_ref()?.downcast_ref(),
        None => cause.downcast_ref(),
    }
}

/// The kind of a cause that says more than "no answer".
fn certain_kind(cause: &(dyn StdError + 'static)) -> Option<CallErrorKind> {
    if let Some(error) = cause.downcast_ref::<h2::Error>() {
        return h2_kind(error);
    }
    if cause.downcast_ref().is_some_and(hyper::Error::is_canceled) {
        return Some(CallErrorKind::Unsent);
    }
    is_connect_error(cause).then(|| connect_kind(cause))
}

pub(super) fn connect_kind(error: &(dyn StdError + 'static)) -> CallErrorKind {
    if has_shortage(error) { CallErrorKind::Unsent } else { CallErrorKind::Connect }
}

pub(super) fn has_shortage(error: &(dyn StdError + 'static)) -> bool {
    causes(error).filter_map(|cause| cause.downcast_ref()).any(is_shortage)
}

/// Whether this process or its machine has run out of file descriptors, local ports or memory.
pub(crate) fn is_shortage(error: &io::Error) -> bool {
    #[cfg(unix)]
    if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS)) {
        return true;
    }
    matches!(error.kind(), io::ErrorKind::OutOfMemory | io::ErrorKind::AddrNotAvailable)
}

fn h2_kind(error: &h2::Error) -> Option<CallErrorKind> {
    if error.is_reset() && !error.is_remote() && !error.is_library() {
        return Some(CallErrorKind::Request);
    }
    // h2 gives a GOAWAY only to the streams above the last one that the server took up.
    let is_unprocessed = error.is_go_away() || error.reason() == Some(h2::Reason::REFUSED_STREAM);
    (error.is_remote() && is_unprocessed).then_some(CallErrorKind::Unsent)
}

fn is_connect_error(cause: &(dyn StdError + 'static)) -> bool {
    #[cfg(feature = "reqwest")]
    if cause.downcast_ref().is_some_and(reqwest::Error::is_connect) {
        return true;
    }
    let is_refused = |error: &io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    cause.downcast_ref().is_some_and(is_refused)
        || HandshakeError::of(cause).is_some()
        || cause.downcast_ref().is_some_and(hyper_util::client::legacy::Error::is_connect)
}

fn is_of_http_client(cause: &(dyn StdError + 'static)) -> bool {
    #[cfg(feature = "reqwest")]
    if cause.is::<reqwest::Error>() {
        return true;
    }
    cause.is::<hyper::Error>() || cause.is::<h2::Error>() || cause.is::<hyper_util::client::legacy::Error>()
}

pub(super) fn is_malformed_answer(cause: &(dyn StdError + 'static)) -> bool {
    cause.downcast_ref().is_some_and(hyper::Error::is_parse)
        || cause.downcast_ref().is_some_and(h2::Error::is_library)
}

fn is_timeout(cause: &(dyn StdError + 'static)) -> bool {
    #[cfg(feature = "tonic")]
    if cause.is::<tonic::TimeoutExpired>() {
        return true;
    }
    cause.is::<tower::timeout::error::Elapsed>() || cause.is::<tokio::time::error::Elapsed>()
}
