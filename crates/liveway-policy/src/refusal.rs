//! Why a request was not served.

use std::fmt;
use std::time::Duration;

use http::StatusCode;

/// The gRPC status codes that refusals use.
mod grpc {
    pub(super) const UNKNOWN: u16 = 2;
    pub(super) const INVALID_ARGUMENT: u16 = 3;
    pub(super) const DEADLINE_EXCEEDED: u16 = 4;
    pub(super) const PERMISSION_DENIED: u16 = 7;
    pub(super) const RESOURCE_EXHAUSTED: u16 = 8;
    pub(super) const OUT_OF_RANGE: u16 = 11;
    pub(super) const UNIMPLEMENTED: u16 = 12;
    pub(super) const INTERNAL: u16 = 13;
    pub(super) const UNAVAILABLE: u16 = 14;
    pub(super) const UNAUTHENTICATED: u16 = 16;
}

/// Declares `Reason` from one table, so that no variant can be missing from `Reason::ALL`.
///
/// A row gives the variant, its name, its HTTP status and its gRPC code. The row's doc comment is also
/// the text of a refusal that has no cause of its own.
macro_rules! reasons {
    ($(#[doc = $message:literal] $variant:ident = $name:literal, $http:expr, $grpc:expr;)*) => {
        /// Why Liveway answered a request itself.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Reason { $(#[doc = $message] $variant,)* }

        impl Reason {
            /// Every reason, in the order of the discriminants.
            #[doc(hidden)]
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The value of the `x-liveway-refusal` header. It does not change between releases.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            /// The status of the HTTP response.
            pub fn http_status(self) -> StatusCode {
                match self { $(Self::$variant => $http),* }
            }

            /// The status of the gRPC response.
            pub fn grpc_code(self) -> u16 {
                match self { $(Self::$variant => $grpc),* }
            }

            fn default_text(self) -> &'static str {
                match self { $(Self::$variant => $message.trim_ascii()),* }
            }
        }
    };
}

reasons! {
    /// Another unit serves this request.
    WrongUnit = "wrong_unit", StatusCode::RANGE_NOT_SATISFIABLE, grpc::OUT_OF_RANGE;
    /// Another cell serves this request.
    WrongCell = "wrong_cell", StatusCode::RANGE_NOT_SATISFIABLE, grpc::OUT_OF_RANGE;
    /// This unit is closed to the request, and another may serve it.
    UnitClosed = "unit_closed", StatusCode::RANGE_NOT_SATISFIABLE, grpc::OUT_OF_RANGE;
    /// This cell is closed to the request, and another may serve it.
    CellClosed = "cell_closed", StatusCode::RANGE_NOT_SATISFIABLE, grpc::OUT_OF_RANGE;
    /// The only unit that may serve this request is closed to it.
    UnitUnavailable = "unit_unavailable", StatusCode::FORBIDDEN, grpc::INTERNAL;
    /// The request and this process are not in one live space.
    WrongSpace = "wrong_space", StatusCode::FORBIDDEN, grpc::INTERNAL;
    /// The request names no unit rule that this process knows.
    UnknownRule = "unknown_rule", StatusCode::FORBIDDEN, grpc::INTERNAL;
    /// The request names no user.
    NoUser = "no_user", StatusCode::FORBIDDEN, grpc::INTERNAL;
    /// No unit owns this request.
    NoUnit = "no_unit", StatusCode::FORBIDDEN, grpc::INTERNAL;
    /// No cell of the unit is open to this request.
    NoCell = "no_cell", StatusCode::FORBIDDEN, grpc::INTERNAL;
    /// The service's instances are in units, and the call has no unit rule.
    NoRule = "no_rule", StatusCode::SERVICE_UNAVAILABLE, grpc::UNAVAILABLE;
    /// No instance can serve this request.
    NoInstance = "no_instance", StatusCode::SERVICE_UNAVAILABLE, grpc::UNAVAILABLE;
    /// A rate limit was reached.
    RateLimited = "rate_limited", StatusCode::TOO_MANY_REQUESTS, grpc::RESOURCE_EXHAUSTED;
    /// A concurrency limit was reached.
    ConcurrencyLimited = "concurrency_limited", StatusCode::TOO_MANY_REQUESTS, grpc::RESOURCE_EXHAUSTED;
    /// A circuit breaker is open.
    CircuitOpen = "circuit_open", StatusCode::SERVICE_UNAVAILABLE, grpc::UNAVAILABLE;
    /// A permission policy refuses this request.
    PermissionDenied = "permission_denied", StatusCode::UNAUTHORIZED, grpc::PERMISSION_DENIED;
    /// The deadline passed.
    DeadlineExceeded = "deadline_exceeded", StatusCode::GATEWAY_TIMEOUT, grpc::DEADLINE_EXCEEDED;
    /// The instance could not be reached, or gave no answer.
    Unreachable = "unreachable", StatusCode::BAD_GATEWAY, grpc::UNAVAILABLE;
    /// The path holds a dot segment, or could be read as another.
    BadPath = "bad_path", StatusCode::BAD_REQUEST, grpc::INVALID_ARGUMENT;
    /// A routing key is too long, or cannot be sent.
    BadKey = "bad_key", StatusCode::BAD_REQUEST, grpc::INVALID_ARGUMENT;
    /// The request is malformed.
    BadRequest = "bad_request", StatusCode::BAD_REQUEST, grpc::INVALID_ARGUMENT;
    /// The body is too large to find the user in.
    BodyTooLarge = "body_too_large", StatusCode::PAYLOAD_TOO_LARGE, grpc::RESOURCE_EXHAUSTED;
    /// The function that finds the user failed.
    UserLookupFailed = "user_lookup_failed", StatusCode::SERVICE_UNAVAILABLE, grpc::UNAVAILABLE;
    /// No forwarding rule matches this request.
    NoRoute = "no_route", StatusCode::NOT_FOUND, grpc::UNIMPLEMENTED;
    /// The policy knows no such service.
    UnknownService = "unknown_service", StatusCode::NOT_FOUND, grpc::UNIMPLEMENTED;
    /// Gateways disagree about which unit serves this request.
    TooManyHops = "too_many_hops", StatusCode::LOOP_DETECTED, grpc::INTERNAL;
    /// This process cannot confirm that its policy is current, and refuses writes.
    Fenced = "fenced", StatusCode::SERVICE_UNAVAILABLE, grpc::UNAVAILABLE;
    /// A fault was injected.
    FaultInjected = "fault_injected", StatusCode::SERVICE_UNAVAILABLE, grpc::UNKNOWN;
    /// The request's head is larger than the instance takes.
    HeadTooLarge = "head_too_large", StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, grpc::RESOURCE_EXHAUSTED;
    /// This process has no file descriptor, port or memory left for a connection.
    OutOfResources = "out_of_resources", StatusCode::SERVICE_UNAVAILABLE, grpc::UNAVAILABLE;
    /// A load limit was reached.
    LoadLimited = "load_limited", StatusCode::TOO_MANY_REQUESTS, grpc::RESOURCE_EXHAUSTED;
    /// The request does not prove who its caller is.
    Unauthenticated = "unauthenticated", StatusCode::UNAUTHORIZED, grpc::UNAUTHENTICATED;
    /// This process has no credential that the service would accept.
    NoCredential = "no_credential", StatusCode::UNAUTHORIZED, grpc::UNAUTHENTICATED;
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
    /// The details are boxed, so that a result that may hold a refusal stays small.
    details: Option<Box<Details>>,
}

/// The parts of a refusal that many refusals do without.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Details {
    cause: Option<String>,
    retry_after: Option<Duration>,
    challenge: Option<&'static str>,
}

impl Refusal {
    /// Why the request was refused.
    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// How long until a limit would admit the request.
    pub fn retry_after(&self) -> Option<Duration> {
        self.details.as_ref()?.retry_after
    }

    /// Replaces the reason's general text with the cause of this refusal.
    #[doc(hidden)]
    #[must_use]
    #[cold]
    pub fn because(mut self, cause: impl fmt::Display) -> Self {
        self.details.get_or_insert_default().cause = Some(cause.to_string());
        self
    }

    /// The value of the `WWW-Authenticate` header that goes with the refusal.
    #[doc(hidden)]
    pub fn challenge(&self) -> Option<&'static str> {
        self.details.as_ref()?.challenge
    }

    pub(crate) fn with_challenge(mut self, challenge: &'static str) -> Self {
        self.details.get_or_insert_default().challenge = Some(challenge);
        self
    }

    /// Sets what [`Refusal::retry_after`] returns.
    #[doc(hidden)]
    #[must_use]
    pub fn after(mut self, wait: Duration) -> Self {
        self.details.get_or_insert_default().retry_after = Some(wait);
        self
    }
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self { reason, details: None }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cause = self.details.as_ref().and_then(|details| details.cause.as_deref());
        f.write_str(cause.unwrap_or(self.reason.default_text()))
    }
}

impl std::error::Error for Refusal {}
