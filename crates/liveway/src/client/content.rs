//! Reading a response's body for the code or the message that a policy looks for in it.
//!
//! The caller sees nothing of the response meanwhile, so a body that is no single document must not be
//! waited for.

use http::Response;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http_body::Body as _;
use serde_json::Value as Json;

use super::attempt::Attempt;
use super::call::Call;
use super::failover::PEEK_TIME;
use crate::clock::{Nanos, SECOND, within};
use crate::protocol::body::{Body, Peeked};
use crate::protocol::descriptors::Direction;

/// How long a document may take to arrive.
const READ_TIME: Nanos = SECOND;

/// How the content types begin whose bodies are a stream of events, parts or records.
const STREAM_TYPES: [&str; 10] = [
    "text/event-stream",
    "multipart/",
    "application/x-ndjson",
    "application/ndjson",
    "application/jsonl",
    "application/json-seq",
    "application/stream+json",
    "application/json;stream=",
    "application/grpc-web",
    "application/connect+",
];

/// False if the head already shows that no code can be read from the body.
pub(super) fn may_be_readable(call: &Call<'_>, response: &Response<Body>) -> bool {
    if call.is_grpc {
        return call.readable_method.is_some();
    }

    let headers = response.headers();
    let content_type = headers.get(CONTENT_TYPE).map_or(&[][..], |value| value.as_bytes());
    let starts_with = |start: &str| {
        content_type.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start.as_bytes()))
    };
    let is_stream = STREAM_TYPES.into_iter().any(starts_with);
    let is_compressed = headers.get(CONTENT_ENCODING).is_some_and(|coding| coding != "identity");
    let is_too_long = response.body().size_hint().lower() > call.settings().body_limit as u64;
    !is_stream && !is_compressed && !is_too_long
}

/// Reads into `body` for as long as it may still turn out to be one document, and returns that document.
pub(super) async fn read(attempt: &Attempt<'_>, body: &mut Peeked) -> Option<Json> {
    let call = attempt.call;
    let clock = call.clock();
    let limit = call.settings().body_limit;
    let give_up_at = attempt.time_limit.min(attempt.now + READ_TIME);

    if let Some(method) = &call.readable_method {
        within(give_up_at, clock, body.fill(limit)).await;
        let reply = body.is_whole().then(|| body.data())?;
        return call.settings().descriptors.decode(method.path(), Direction::Reply, &reply);
    }

    loop {
        let look_at = give_up_at.min(clock.now() + PEEK_TIME);
        let may_get_more = within(look_at, clock, body.fill(limit)).await.is_none() && look_at < give_up_at;
        match serde_json::from_slice(&body.data()) {
            Err(error) if error.is_eof() && may_get_more => {}
            parsed => return parsed.ok(),
        }
    }
}
