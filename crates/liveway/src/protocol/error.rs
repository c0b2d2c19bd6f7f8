//! How a call or a body fails.

use std::error::Error as StdError;
use std::{fmt, io};

use tower::BoxError;

use crate::error::causes;

/// How a call or a body failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallErrorKind {
    /// No connection could be made, so the request was never sent.
    Connect,
    /// The connection was closing or refused the stream, so the request was never processed.
    Unsent,
    /// The request may have been processed, and its answer is missing or cut short.
    NoAnswer,
    /// A deadline or an idle limit passed while a body was being read.
    Timeout,
    /// The request or its body is at fault.
    Request,
}

/// A call that got no response, or a [`Body`](crate::Body) that broke off.
///
/// A refusal is not an error: it is a response, with a [`Refusal`](crate::Refusal) in its extensions.
#[derive(Debug)]
pub struct CallError {
    kind: CallErrorKind,
    cause: BoxError,
}

impl CallError {
    pub(crate) fn new(kind: CallErrorKind, cause: impl Into<BoxError>) -> Self {
        Self { kind, cause: cause.into() }
    }

    /// Classifies a transport's or a body's error by its causes.
    pub(crate) fn of(error: impl Into<BoxError>) -> Self {
        match error.into().downcast::<Self>() {
            Ok(own) => *own,
            Err(cause) => {
                let kind = causes(&*cause).find_map(kind_of);
                Self { kind: kind.unwrap_or(CallErrorKind::NoAnswer), cause }
            }
        }
    }

    /// How it failed.
    pub fn kind(&self) -> CallErrorKind {
        self.kind
    }

    #[cfg(feature = "reqwest")]
    pub(crate) fn into_cause<E: StdError + 'static>(self) -> Result<E, Self> {
        self.cause.downcast().map(|cause| *cause).map_err(|cause| Self { kind: self.kind, cause })
    }

    /// Whether the other side ended one HTTP/2 stream, and the connection lives on.
    pub(crate) fn is_reset(&self) -> bool {
        causes(self).any(|cause| cause.downcast_ref::<h2::Error>().is_some_and(h2::Error::is_reset))
    }

    /// The status that gRPC gives to a stream that the server has reset.
    pub(crate) fn grpc_code(&self) -> Option<u16> {
        let reset = causes(self)
            .filter_map(|cause| cause.downcast_ref::<h2::Error>())
            .find(|error| error.is_reset() && error.is_remote());
        Some(match reset?.reason()? {
            h2::Reason::CANCEL => 1,
            h2::Reason::INADEQUATE_SECURITY => 7,
            h2::Reason::ENHANCE_YOUR_CALM => 8,
            h2::Reason::REFUSED_STREAM => 14,
            _ => 13,
        })
    }
}

fn kind_of(cause: &(dyn StdError + 'static)) -> Option<CallErrorKind> {
    #[cfg(feature = "reqwest")]
    if cause.downcast_ref::<reqwest::Error>().is_some_and(reqwest::Error::is_connect) {
        return Some(CallErrorKind::Connect);
    }
    if cause.is::<CallError>() {
        // Another error wraps one of ours only where a request's body failed on its way out.
        Some(CallErrorKind::Request)
    } else if let Some(error) = cause.downcast_ref::<h2::Error>() {
        if error.is_reset() && !error.is_remote() && !error.is_library() {
            return Some(CallErrorKind::Request);
        }
        // h2 gives a GOAWAY only to the streams above the last one that the server took up.
        let unprocessed = error.reason()
            == Some(if error.is_go_away() { h2::Reason::NO_ERROR } else { h2::Reason::REFUSED_STREAM });
        (error.is_remote() && unprocessed).then_some(CallErrorKind::Unsent)
    } else if let Some(error) = cause.downcast_ref::<hyper::Error>() {
        error.is_canceled().then_some(CallErrorKind::Unsent)
    } else {
        let refused = cause
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::ConnectionRefused);
        let unconnected =
            cause.downcast_ref::<hyper_util::client::legacy::Error>().is_some_and(|error| error.is_connect());
        (refused || unconnected).then_some(CallErrorKind::Connect)
    }
}

impl fmt::Display for CallError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.kind {
            CallErrorKind::Connect => "no connection could be made",
            CallErrorKind::Unsent => "the connection did not take the request",
            CallErrorKind::NoAnswer => "the answer is missing or cut short",
            CallErrorKind::Timeout => "the body took too long",
            CallErrorKind::Request => "the request could not be sent",
        })
    }
}

impl StdError for CallError {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(&*self.cause)
    }
}
