//! Keeping or setting a request's `x-request-id`, and repeating it in the response.

use http::{HeaderMap, HeaderValue, Request};
use liveway_policy::request::field;
use tower_http::request_id::{MakeRequestId, PropagateRequestId, RequestId, SetRequestId};
use uuid::Uuid;

use crate::protocol::head::REQUEST_ID;

/// A client's longer id is replaced, as it would be repeated in each log and in the response.
const MAX_ID_BYTES: usize = 1_024;

pub(super) type WithRequestId<S> = SetRequestId<PropagateRequestId<S>, RandomId>;

pub(super) fn around<S>(service: S) -> WithRequestId<S> {
    SetRequestId::x_request_id(PropagateRequestId::x_request_id(service), RandomId)
}

/// Removes an id that is empty or too long, so that the request gets a new one.
#[inline]
pub(super) fn remove_if_unusable(headers: &mut HeaderMap) {
    if field(headers, &REQUEST_ID).is_some_and(|id| id.is_empty() || id.len() > MAX_ID_BYTES) {
        headers.remove(&REQUEST_ID);
    }
}

/// Makes a random UUID, as tower-http's `MakeRequestUuid` does, unless the request has too many headers.
#[derive(Clone, Copy, Debug)]
pub(super) struct RandomId;

impl MakeRequestId for RandomId {
    fn make_request_id<B>(&mut self, request: &Request<B>) -> Option<RequestId> {
        /// tower-http would panic at a full `HeaderMap`, which holds 24,576 names.
        const MAX_HEADERS: usize = 16_384;

        if request.headers().keys_len() > MAX_HEADERS {
            return None;
        }
        let mut text = Uuid::encode_buffer();
        HeaderValue::from_str(Uuid::new_v4().hyphenated().encode_lower(&mut text)).ok().map(RequestId::new)
    }
}
