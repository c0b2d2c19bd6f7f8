//! Keeping a request, to send it again.

use http::{Extensions, HeaderMap, Method, Request, Uri, Version};

use crate::protocol::body::{Body, Recording};

/// How much of a body is kept in case an HTTP/2 server, or a unit guard, turns out not to have taken the request.
/// Unlike an HTTP/1.1 connection that fails, such a server may have been sent a whole window of the body by then.
pub(crate) const RESEND_BYTES: usize = 1 << 20;

/// A request as it was before any attempt changed it.
pub(crate) struct SavedRequest {
    method: Method,
    uri: Uri,
    version: Version,
    /// `None` if the request has neither headers nor extensions, which spares most of the copying.
    fields: Option<(HeaderMap, Extensions)>,
    body: Recording,
}

impl SavedRequest {
    /// Copies the head, and keeps up to `body_limit` bytes of the body as the first attempt reads it.
    #[inline]
    pub(crate) fn of(request: &mut Request<Body>, body_limit: usize) -> Self {
        let has_fields = !request.headers().is_empty() || !request.extensions().is_empty();
        Self {
            method: request.method().clone(),
            uri: request.uri().clone(),
            version: request.version(),
            fields: has_fields.then(|| (request.headers().clone(), request.extensions().clone())),
            body: Recording::start(request.body_mut(), body_limit),
        }
    }

    /// False once more of the body has been read than could be kept.
    pub(crate) fn can_replay(&self) -> bool {
        self.body.can_replay()
    }

    /// How much of the body has had to be kept. One that was at hand from the start needs no keeping.
    pub(crate) fn recorded_bytes(&self) -> usize {
        self.body.recorded_bytes()
    }

    /// How much of the body is in memory.
    pub(crate) fn kept_bytes(&self) -> usize {
        self.body.kept_bytes()
    }

    /// The request for another attempt. An earlier attempt can read no more of the body.
    pub(crate) fn replay(&self) -> Option<Request<Body>> {
        let body = self.body.play()?;
        Some(self.head().map(|_| body))
    }

    /// The request for an attempt beside one that is running, if all of its body is at hand.
    pub(crate) fn copy(&self) -> Option<Request<Body>> {
        let body = self.body.copy()?;
        Some(self.head().map(|_| body))
    }

    /// The request without its body.
    pub(crate) fn head(&self) -> Request<Body> {
        let mut request = Request::new(Body::empty());
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = self.uri.clone();
        *request.version_mut() = self.version;
        if let Some((headers, extensions)) = &self.fields {
            request.headers_mut().clone_from(headers);
            request.extensions_mut().clone_from(extensions);
        }
        request
    }
}
