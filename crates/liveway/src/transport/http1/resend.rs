//! Sending a request again when a reused connection turns out to be closed.
//!
//! A server may close an idle connection just as a request is sent on it. If hyper has not written the
//! request yet, it hands the request back. Otherwise only a copy that was made beforehand can be sent,
//! and only a request that is safe to repeat is copied.

use std::time::Duration;

use http::Request;
use hyper::client::conn::TrySendError;
use tokio::time::Instant;

use crate::protocol::body::Body;
use crate::protocol::error::{CallError, CallErrorKind};

/// A close that comes later than this after the request did not race with it, so no copy is sent.
const CLOSE_RACE_WINDOW: Duration = Duration::from_secs(1);

/// Whether an earlier try may have brought the request to the server.
///
/// Once a request may have been sent, no later failure may make it seem that it never was.
#[derive(Clone, Copy)]
pub(super) enum Delivery {
    NotSent,
    MaybeSent,
}

impl Delivery {
    /// The error of a try that got no working connection.
    pub(super) fn connect_error(self, error: CallError) -> CallError {
        match self {
            Self::NotSent => error,
            Self::MaybeSent => CallError::new(CallErrorKind::NoAnswer, error),
        }
    }

    /// The error of a try whose request was written and got no answer.
    fn answer_error(self, cause: hyper::Error) -> CallError {
        match self {
            Self::NotSent => CallError::of_stream(cause),
            Self::MaybeSent => CallError::new(CallErrorKind::NoAnswer, cause),
        }
    }
}

/// A copy of a request that has no body, made just before the request is sent.
pub(super) struct Backup {
    /// The copy is boxed to keep the sending future small.
    request: Box<Request<Body>>,
    sent_at: Instant,
}

impl Backup {
    #[inline]
    pub(super) fn of(request: &Request<Body>) -> Self {
        let mut copy = Box::<Request<Body>>::default();
        *copy.method_mut() = request.method().clone();
        *copy.uri_mut() = request.uri().clone();
        copy.headers_mut().clone_from(request.headers());
        Self { request: copy, sent_at: Instant::now() }
    }

    /// Whether `error` may be the server's closing of the idle connection.
    fn raced_with_close(&self, error: &hyper::Error) -> bool {
        !error.is_parse() && self.sent_at.elapsed() < CLOSE_RACE_WINDOW
    }
}

/// A request to send again, on a new connection.
pub(super) struct Resend {
    pub(super) request: Request<Body>,
    pub(super) delivery: Delivery,
}

impl Resend {
    /// Decides what follows a failed try: another one, or the error that ends the attempt.
    pub(super) fn after(
        mut failure: TrySendError<Request<Body>>,
        was_reused: bool,
        backup: Option<Backup>,
        delivery: Delivery,
    ) -> Result<Self, CallError> {
        let unsent = failure.take_message();
        let error = failure.into_error();

        match (unsent, backup) {
            (Some(request), _) if was_reused => Ok(Self { request, delivery: Delivery::NotSent }),
            (Some(_), _) => Err(delivery.connect_error(CallError::new(CallErrorKind::Connect, error))),
            (None, Some(backup)) if backup.raced_with_close(&error) => {
                Ok(Self { request: *backup.request, delivery: Delivery::MaybeSent })
            }
            (None, _) => Err(delivery.answer_error(error)),
        }
    }
}
