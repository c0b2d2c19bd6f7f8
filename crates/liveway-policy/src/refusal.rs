//! Why a request was not served.

use std::fmt;
use std::time::Duration;

use http::StatusCode;

macro_rules! reasons {
    ($(#[doc = $message:literal] $variant:ident = $name:literal, $http:ident, $grpc:literal;)*) => {
        /// Why Liveway answered a request itself.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Reason { $(#[doc = $message] $variant,)* }

        impl Reason {
            #[doc(hidden)]
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The value of the `x-liveway-refusal` header. It does not change between releases.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            /// The status of the HTTP response.
            pub fn http_status(self) -> StatusCode {
                match self { $(Self::$variant => StatusCode::$http),* }
            }

            /// The status of the gRPC response.
            pub fn grpc_code(self) -> u16 {
                match self { $(Self::$variant => $grpc),* }
            }

            fn message(self) -> &'static str {
                match self { $(Self::$variant => $message.trim_ascii()),* }
            }
        }
    };
}

reasons! {
    /// Another unit serves this request.
    WrongUnit = "wrong_unit", RANGE_NOT_SATISFIABLE, 11;
    /// Another cell serves this request.
    WrongCell = "wrong_cell", RANGE_NOT_SATISFIABLE, 11;
    /// This unit is closed to the request, and another may serve it.
    UnitClosed = "unit_closed", RANGE_NOT_SATISFIABLE, 11;
    /// This cell is closed to the request, and another may serve it.
    CellClosed = "cell_closed", RANGE_NOT_SATISFIABLE, 11;
    /// The only unit that may serve this request is closed to it.
    UnitUnavailable = "unit_unavailable", FORBIDDEN, 13;
    /// The request and this process are not in one live space.
    WrongSpace = "wrong_space", FORBIDDEN, 13;
    /// The request names no unit rule that this process knows.
    UnknownRule = "unknown_rule", FORBIDDEN, 13;
    /// The request names no user.
    NoUser = "no_user", FORBIDDEN, 13;
    /// No unit owns this request.
    NoUnit = "no_unit", FORBIDDEN, 13;
    /// No cell of the unit is open to this request.
    NoCell = "no_cell", FORBIDDEN, 13;
    /// The service's instances are in units, and the call has no unit rule.
    NoRule = "no_rule", SERVICE_UNAVAILABLE, 14;
    /// No instance can serve this request.
    NoInstance = "no_instance", SERVICE_UNAVAILABLE, 14;
    /// A rate limit was reached.
    RateLimited = "rate_limited", TOO_MANY_REQUESTS, 8;
    /// A concurrency limit was reached.
    ConcurrencyLimited = "concurrency_limited", TOO_MANY_REQUESTS, 8;
    /// A circuit breaker is open.
    CircuitOpen = "circuit_open", SERVICE_UNAVAILABLE, 14;
    /// A permission policy refuses this request.
    PermissionDenied = "permission_denied", UNAUTHORIZED, 7;
    /// The deadline passed.
    DeadlineExceeded = "deadline_exceeded", GATEWAY_TIMEOUT, 4;
    /// The instance could not be reached, or gave no answer.
    Unreachable = "unreachable", BAD_GATEWAY, 14;
    /// The path holds a dot segment.
    BadPath = "bad_path", BAD_REQUEST, 3;
    /// A routing key is too long, or cannot be sent.
    BadKey = "bad_key", BAD_REQUEST, 3;
    /// The request is malformed.
    BadRequest = "bad_request", BAD_REQUEST, 3;
    /// The body is too large to find the user in.
    BodyTooLarge = "body_too_large", PAYLOAD_TOO_LARGE, 8;
    /// The function that finds the user failed.
    UserLookupFailed = "user_lookup_failed", SERVICE_UNAVAILABLE, 14;
    /// No forwarding rule matches this request.
    NoRoute = "no_route", NOT_FOUND, 12;
    /// The policy knows no such service.
    UnknownService = "unknown_service", NOT_FOUND, 12;
    /// Gateways disagree about which unit serves this request.
    TooManyHops = "too_many_hops", LOOP_DETECTED, 13;
    /// This process cannot confirm that its policy is current, and refuses writes.
    Fenced = "fenced", SERVICE_UNAVAILABLE, 14;
    /// A fault was injected.
    FaultInjected = "fault_injected", SERVICE_UNAVAILABLE, 2;
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// An answer that Liveway gave in place of the service. It is in the extensions of that response.
///
/// Its text names policies and places, and never the user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    reason: Reason,
    /// In a box, so that the results that may hold a refusal stay small.
    more: Option<Box<More>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct More {
    detail: Option<String>,
    retry_after: Option<Duration>,
}

impl Refusal {
    /// Why the request was refused.
    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// How long until a limit would admit the request.
    pub fn retry_after(&self) -> Option<Duration> {
        self.more.as_ref()?.retry_after
    }

    #[doc(hidden)]
    #[must_use]
    #[cold]
    pub fn because(mut self, detail: impl fmt::Display) -> Self {
        self.more.get_or_insert_default().detail = Some(detail.to_string());
        self
    }

    #[doc(hidden)]
    #[must_use]
    pub fn after(mut self, wait: Duration) -> Self {
        self.more.get_or_insert_default().retry_after = Some(wait);
        self
    }
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self { reason, more: None }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            self.more.as_ref().and_then(|more| more.detail.as_deref()).unwrap_or(self.reason.message()),
        )
    }
}

impl std::error::Error for Refusal {}
