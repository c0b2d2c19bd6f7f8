//! Why an exchange with etcd failed, in words for an operator.

use std::error::Error as StdError;
use std::fmt;

use crate::error::{Error, causes, joined};

/// The gRPC codes by which etcd as a whole refuses a request: INVALID_ARGUMENT, NOT_FOUND,
/// PERMISSION_DENIED, RESOURCE_EXHAUSTED, FAILED_PRECONDITION and OUT_OF_RANGE.
const REFUSING_CODES: [i32; 6] = [3, 5, 7, 8, 9, 11];
/// The gRPC code of a member that has no leader, has lost it meanwhile, or is stopping.
const UNAVAILABLE: i32 = 14;
/// How etcd says that it is at its quota. It shares the gRPC code with other refusals.
const NO_SPACE: &str = "database space exceeded";

/// Why one member gave no usable answer. The order is from the cause that matters most.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cause {
    /// etcd is at its quota. It serves reads and deletions, and takes no new key or lease.
    Full,
    /// Every member would refuse this request, as for a wrong password.
    Refused(String),
    /// The member runs, and cannot serve for now. Mostly it has no leader.
    Unavailable(String),
    NoAnswer,
    /// No connection could be made, or it broke.
    Unreachable(String),
}

impl Cause {
    /// Whether it is of no use to ask another member.
    pub(super) fn is_final(&self) -> bool {
        matches!(self, Self::Full | Self::Refused(_))
    }
}

impl From<etcd_client::Error> for Cause {
    fn from(error: etcd_client::Error) -> Self {
        let etcd_client::Error::GRpcStatus(status) = error else {
            return Self::Unreachable(error.to_string());
        };
        // A status that has a source was made on this side, from an error of the connection.
        if let Some(source) = status.source() {
            return Self::Unreachable(joined(causes(source)));
        }

        let message = status.message().to_owned();
        match i32::from(status.code()) {
            _ if message.contains(NO_SPACE) => Self::Full,
            code if REFUSING_CODES.contains(&code) => Self::Refused(message),
            UNAVAILABLE => Self::Unavailable(message),
            _ => Self::Unreachable(message),
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Full => write!(
                f,
                "{NO_SPACE}. Compact and defragment etcd or raise its quota, then run `etcdctl alarm disarm`"
            ),
            Self::NoAnswer => f.write_str("no answer"),
            Self::Refused(text) | Self::Unavailable(text) | Self::Unreachable(text) => f.write_str(text),
        }
    }
}

/// An exchange that no member has answered usably.
///
/// Its text does not depend on which member was asked first, so one outage reads the same throughout.
#[derive(Debug)]
pub(super) struct Failure {
    /// Each cause with its member's URL, the one that matters most first.
    causes: Vec<(Cause, String)>,
}

impl Failure {
    pub(super) fn new(mut causes: Vec<(Cause, String)>) -> Self {
        causes.sort();
        Self { causes }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.causes[..] {
            [] => f.write_str("no endpoint of etcd is given"),
            [(cause, _), ..] if cause.is_final() => write!(f, "etcd: {cause}"),
            causes => {
                let each: Vec<_> = causes.iter().map(|(cause, url)| format!("{url}: {cause}")).collect();
                write!(f, "etcd at {}", each.join("; at "))
            }
        }
    }
}

impl StdError for Failure {}

/// Whether `error` says that etcd is at its quota.
pub(crate) fn is_full(error: &Error) -> bool {
    main_cause(error) == Some(&Cause::Full)
}

/// Whether `error` says that etcd has answered, and will not serve this process.
pub(crate) fn is_refusal(error: &Error) -> bool {
    matches!(main_cause(error), Some(Cause::Refused(_)))
}

fn main_cause(error: &Error) -> Option<&Cause> {
    let Error::Source(source) = error else { return None };
    source.downcast_ref::<Failure>()?.causes.first().map(|(cause, _)| cause)
}
