//! The connections to one address.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use http::uri::Authority;
use http::{HeaderValue, Request, Response, Uri};
use tower::BoxError;

use super::connect::{Connector, TimeLimit};
use super::dial::Origin;
use super::http1::Http1Connections;
use super::http2::Http2Connections;
use crate::protocol::body::Body;
use crate::protocol::error::{CallError, CallErrorKind};
use crate::protocol::head::without_user;

/// The connections of both protocols to one scheme, host and port.
///
/// Its `send` methods return the protocol's own future. An `async fn` around that future would hold a
/// second copy of the request.
pub(super) struct Host {
    http1: Http1Connections,
    http2: Http2Connections,
    /// Whether a request has gone to this host since the last sweep.
    pub(super) was_used: AtomicBool,
}

impl Host {
    /// The host that `uri` names, with no connections yet.
    pub(super) fn new(uri: &Uri, server_name: Option<&str>) -> Result<Self, CallError> {
        Self::parse(uri, server_name).map_err(|cause| CallError::new(CallErrorKind::Request, cause))
    }

    fn parse(uri: &Uri, server_name: Option<&str>) -> Result<Self, BoxError> {
        let origin = Arc::new(Origin::of(uri, server_name));
        let host_header: HeaderValue = without_user(uri.authority().map_or("", Authority::as_str)).parse()?;

        Ok(Self {
            http1: Http1Connections::new(origin.clone(), host_header),
            http2: Http2Connections::new(origin),
            was_used: AtomicBool::new(true),
        })
    }

    #[inline]
    pub(super) fn send_http1(
        self: Arc<Self>,
        connector: &Connector,
        request: Request<Body>,
        time_limit: TimeLimit,
    ) -> impl Future<Output = Result<Response<Body>, CallError>> {
        Http1Connections::send(self, connector, request, time_limit)
    }

    #[inline]
    pub(super) fn send_http2(
        &self,
        connector: &Arc<Connector>,
        request: Request<Body>,
        time_limit: TimeLimit,
    ) -> impl Future<Output = Result<Response<Body>, CallError>> {
        self.http2.send(connector, request, time_limit)
    }

    pub(super) fn close_idle_connections(&self) {
        self.http1.close_idle();
        self.http2.close_idle();
    }

    /// Also closes those that have been idle only for a moment.
    pub(super) fn free_descriptors(&self) {
        self.http1.close_all_idle();
        self.http2.close_idle();
    }
}

impl AsRef<Http1Connections> for Host {
    #[inline]
    fn as_ref(&self) -> &Http1Connections {
        &self.http1
    }
}
