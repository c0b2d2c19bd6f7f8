//! The connections to one address.

use std::sync::atomic::AtomicBool;

use http::{HeaderValue, Uri};

use super::{http1, http2};
use crate::protocol::error::{CallError, CallErrorKind};

pub(super) struct Host {
    pub(super) origin: Uri,
    pub(super) name: HeaderValue,
    pub(super) idle: http1::Idle,
    pub(super) lines: http2::Lines,
    /// Whether a request has gone to it since the last sweep.
    pub(super) was_used: AtomicBool,
}

pub(super) fn bad_request(cause: impl Into<tower::BoxError>) -> CallError {
    CallError::new(CallErrorKind::Request, cause)
}

impl Host {
    pub(super) fn new(uri: &Uri) -> Result<Self, CallError> {
        let address =
            uri.authority().map_or("", |authority| authority.as_str().rsplit('@').next().unwrap_or_default());
        Ok(Self {
            origin: format!("{}://{address}", uri.scheme_str().unwrap_or_default())
                .parse()
                .map_err(bad_request)?,
            name: address.parse().map_err(bad_request)?,
            idle: Default::default(),
            lines: Default::default(),
            was_used: true.into(),
        })
    }

    pub(super) fn close_idle_connections(&self) {
        self.idle.sweep();
        self.lines.sweep();
    }
}
