//! How an attempt ends when it has no response that is final.

use http::Response;
use liveway_policy::{Reason, Refusal};

use super::call::Call;
use super::failover::AskedWait;
use super::reservation::Reservation;
use crate::protocol::body::Body;
use crate::protocol::error::CallError;
use crate::protocol::reply;

/// It is passed around in a box, which keeps the results of the steps small.
pub(super) enum AttemptFailure {
    /// The instance gave a response that the retry policy lists.
    RetryableResponse {
        response: Response<Body>,
        /// A gRPC call's status, which may have come in the trailers.
        grpc_code: Option<u16>,
        asked_wait: Option<AskedWait>,
        /// Whether the call counts as a success, should it end with this response.
        is_success: bool,
        /// Kept until a retry is decided on, for the caller may yet read the body.
        reservation: Option<Reservation>,
    },
    /// The instance's guard has refused the request, which has lost a race with a shift and has not run.
    TurnedAway(Response<Body>),
    Error(CallError),
    /// Liveway answers in place of the service.
    Own {
        response: Response<Body>,
        kind: OwnAnswer,
    },
}

/// Why Liveway has answered a call itself.
///
/// A layer that is not the outermost leaves it in the response's extensions. That tells the layers further
/// out that the response is no instance's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OwnAnswer {
    Refused,
    /// The attempt's own timeout passed, and not the call's deadline.
    AttemptTimedOut,
    /// The policy has an answer in place of a refusal: a `degradeConfig`, or the empty success of `failsafe`.
    Degraded,
    /// The response stands for an error.
    InPlaceOfError,
}

impl AttemptFailure {
    #[cold]
    pub(super) fn own(response: Response<Body>, kind: OwnAnswer) -> Box<Self> {
        Box::new(Self::Own { response, kind })
    }

    #[cold]
    pub(super) fn refused(call: &Call<'_>, refusal: impl Into<Refusal>) -> Box<Self> {
        Self::own(reply::refuse(refusal.into(), call.is_grpc), OwnAnswer::Refused)
    }

    #[cold]
    pub(super) fn deadline_exceeded(call: &Call<'_>) -> Box<Self> {
        Self::refused(call, Reason::DeadlineExceeded)
    }

    #[cold]
    pub(super) fn attempt_timed_out(call: &Call<'_>) -> Box<Self> {
        let refusal = Refusal::from(Reason::DeadlineExceeded).because("The last attempt timed out.");
        Self::own(reply::refuse(refusal, call.is_grpc), OwnAnswer::AttemptTimedOut)
    }

    #[cold]
    pub(super) fn error(error: CallError) -> Box<Self> {
        Box::new(Self::Error(error))
    }
}

/// The reason of an answer of Liveway's own.
pub(super) fn reason_of(response: &Response<Body>) -> Option<Reason> {
    response.extensions().get().map(Refusal::reason)
}
