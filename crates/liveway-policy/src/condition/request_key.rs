//! A value of a request by which requests are told apart.

use super::subject::{Subject, Unreadable};
use crate::Text;
use crate::diagnostic::Report;
use crate::format::condition as written;
use crate::keys::Keys;
use crate::request::{Request, header_text, host_key};

/// A part of a request, named as a condition names it.
#[derive(Clone, Debug)]
pub struct RequestKey(Subject);

impl RequestKey {
    /// Returns `None` only after reporting an error.
    pub(crate) fn compile(written: &written::RequestKey, report: &mut Report) -> Option<Self> {
        match Subject::named(&written.kind, &written.key, &written.at) {
            Ok(subject) => Some(Self(subject)),
            Err(Unreadable { at, problem, help }) => {
                report.error(
                    "unknown-value",
                    at,
                    format_args!("this names no part of a request: {problem}"),
                    help,
                );
                None
            }
        }
    }

    /// The request's first value for this key. An empty one counts as none.
    pub fn read(&self, request: &Request<'_>, keys: &Keys) -> Option<Text> {
        let value: Text = match &self.0 {
            Subject::Header(name) => match request.headers.get(name) {
                Some(line) => header_text(line).into(),
                None => keys.get(name.as_str())?.into(),
            },
            Subject::Query(name) => request.parameter(name).next()?.into(),
            Subject::Cookie(name) => request.java_cookie(name).next()?.into(),
            Subject::Consumer => request.caller.unwrap_or(&keys.consumer).into(),
            Subject::ClientIp => super::client_address(request)?,
            Subject::Host => host_key(request.host()).into(),
            Subject::Label(_) | Subject::Unknown => return None,
        };
        (!value.is_empty()).then_some(value)
    }
}
