//! How a span has ended, and whether the semantic conventions call that an error.

use std::borrow::Cow;

use http::{StatusCode, Version};
use liveway_policy::Reason;

use super::description::protocol_version;
use super::{KeyValue, Role};
use crate::protocol::error::{CallError, CallErrorKind};
use crate::protocol::grpc;

/// What has become of a request so far. It is written to the span once, when that ends.
#[derive(Default)]
pub(super) struct Ending {
    /// Of the response that was sent or received.
    pub(super) head: Option<(StatusCode, Version)>,
    pub(super) grpc_code: Option<u16>,
    pub(super) refusal: Option<Reason>,
    /// A failure that no status tells of.
    pub(super) failure: Option<Failure>,
    /// False if the request was dropped before its outcome was known.
    pub(super) is_complete: bool,
}

/// Why a span is an error.
pub(super) struct Failure {
    /// The value of `error.type`.
    pub(super) kind: Cow<'static, str>,
    /// Empty where the kind says it all.
    pub(super) description: String,
}

impl Failure {
    pub(super) fn of_kind(kind: impl Into<Cow<'static, str>>) -> Self {
        Self { kind: kind.into(), description: String::new() }
    }

    pub(super) fn of_error(error: &CallError) -> Self {
        let kind = match error.kind() {
            CallErrorKind::Connect => "connect",
            CallErrorKind::Unsent => "unsent",
            CallErrorKind::NoAnswer => "no_answer",
            CallErrorKind::Timeout => "timeout",
            CallErrorKind::Request => "request",
            CallErrorKind::Middleware => "middleware",
        };
        // The text of an application's own error may hold a user or a credential.
        let description = if error.is_local() { error.to_string() } else { error.with_causes() };
        Self { kind: kind.into(), description }
    }
}

impl Ending {
    /// The attributes other than `error.type`.
    pub(super) fn attributes(&self, role: Role, is_grpc: bool) -> Vec<KeyValue> {
        let mut attributes = Vec::new();
        if !self.is_complete {
            attributes.push(KeyValue::new("cancelled", true));
        }
        // A backend that makes metrics of spans would count a call once more than its attempts.
        if role == Role::Call {
            return attributes;
        }

        if let Some(reason) = self.refusal {
            attributes.push(KeyValue::new("refusal", reason.as_str()));
        }
        if is_grpc {
            let implied = if self.is_complete { grpc::UNAVAILABLE } else { grpc::CANCELLED };
            let code = grpc::code_name(self.grpc_code.unwrap_or(implied));
            attributes.push(KeyValue::new("rpc.response.status_code", code));
        } else if let Some((status, version)) = self.head {
            attributes.push(KeyValue::new("http.response.status_code", i64::from(status.as_u16())));
            // A server span has the version of its request.
            if role == Role::Client {
                attributes.extend(protocol_version(version));
            }
        }
        attributes
    }

    /// `None` if the span is no error. A request that its caller has cancelled is none.
    pub(super) fn take_failure(&mut self, role: Role) -> Option<Failure> {
        if let Some(failure) = self.failure.take() {
            return Some(failure);
        }

        let status = self.error_status(role)?;
        Some(match self.refusal {
            Some(reason) if role == Role::Call => Failure::of_kind(reason.as_str()),
            _ => Failure::of_kind(status),
        })
    }

    /// The status as text, if it is an error. A server has not failed if it rejects a wrong request.
    fn error_status(&self, role: Role) -> Option<Cow<'static, str>> {
        let is_server = role == Role::Server;
        if let Some(code) = self.grpc_code {
            let is_error = if is_server { is_server_span_error(code) } else { code != grpc::OK };
            return is_error.then(|| grpc::code_name(code).into());
        }

        let (status, _) = self.head?;
        let first_error = if is_server { StatusCode::INTERNAL_SERVER_ERROR } else { StatusCode::BAD_REQUEST };
        (status >= first_error).then(|| status.as_str().to_owned().into())
    }
}

/// The codes that make a server span an error. They differ from those that a balancer holds against a server.
fn is_server_span_error(code: u16) -> bool {
    use grpc::{DATA_LOSS, DEADLINE_EXCEEDED, INTERNAL, UNAVAILABLE, UNIMPLEMENTED, UNKNOWN};

    let is_undefined = code != grpc::OK && !grpc::is_error_code(code);
    is_undefined
        || matches!(code, UNKNOWN | DEADLINE_EXCEEDED | UNIMPLEMENTED | INTERNAL | UNAVAILABLE | DATA_LOSS)
}
