//! A value of a request by which requests are told apart.

use std::borrow::Cow;

use super::subject::{Subject, Unreadable};
use crate::diagnostic::Report;
use crate::format::condition as written;
use crate::keys::Keys;
use crate::request::{Request, field, header_text, host_key};

/// A part of a request, named as a condition names it.
#[derive(Clone, Debug, PartialEq)]
pub struct RequestKey(Subject);

impl RequestKey {
    /// Returns `None` only after reporting an error.
    pub(crate) fn compile(written: &written::RequestKey, report: &mut Report) -> Option<Self> {
        match Subject::of_key(written) {
            Ok(subject) => Some(Self(subject)),
            Err(Unreadable { at, problem, help }) => {
                let message = format_args!("this names no part of a request: {problem}");
                report.error("unknown-value", at, message, help);
                None
            }
        }
    }

    pub(crate) fn is_client_ip(&self) -> bool {
        self.0 == Subject::ClientIp
    }

    /// The request's first value for this key. An empty one counts as none.
    #[inline]
    pub fn read<'a>(&self, request: &Request<'a>, keys: &'a Keys) -> Option<Cow<'a, str>> {
        let value = match &self.0 {
            Subject::Header(name) => match field(request.headers, name) {
                Some(line) => header_text(line),
                None => keys.get(name.as_str())?.into(),
            },
            Subject::Query(name) => request.parameter(name).next()?,
            Subject::Cookie(name) => request.java_cookie(name).next()?,
            Subject::Consumer => request.caller.unwrap_or(&keys.consumer).into(),
            Subject::ClientIp => super::client_address(request)?.into_string().into(),
            Subject::User => keys.user.as_str().into(),
            Subject::Host => host_key(request.host()),
            Subject::PeerName | Subject::SpiffeId | Subject::Label(_) | Subject::Unknown => return None,
        };
        (!value.is_empty()).then_some(value)
    }
}
