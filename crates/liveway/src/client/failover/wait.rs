//! The wait that a server asks for before a retry.

use std::time::SystemTime;

use http::header::RETRY_AFTER;
use http::{HeaderMap, HeaderValue};

use crate::clock::{NEVER, Nanos, SECOND, nanos};
use crate::protocol::grpc;

/// The wait that a response asks for. `NEVER` forbids the retry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::client) enum AskedWait {
    /// gRPC's pushback speaks for the whole service.
    Pushback(Nanos),
    /// `Retry-After` speaks only for the instance that sent it.
    RetryAfter(Nanos),
}

impl AskedWait {
    pub(in crate::client) fn of(fields: &HeaderMap, now: SystemTime) -> Option<Self> {
        match fields.get(grpc::PUSHBACK) {
            Some(pushback) => Some(Self::Pushback(of_pushback(pushback).unwrap_or(NEVER))),
            None => of_retry_after(fields.get(RETRY_AFTER)?, now).map(Self::RetryAfter),
        }
    }
}

/// In gRPC, a pushback that is negative or no number forbids the retry.
fn of_pushback(value: &HeaderValue) -> Option<Nanos> {
    let millis: i32 = value.to_str().ok()?.parse().ok()?;
    Some(u64::try_from(millis).ok()? * (SECOND / 1_000))
}

/// `Retry-After` holds seconds or a date. Anything else is ignored.
fn of_retry_after(value: &HeaderValue, now: SystemTime) -> Option<Nanos> {
    let text = value.to_str().ok().filter(|text| !text.is_empty())?;
    if text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(text.parse().map_or(NEVER, |seconds: u64| seconds.saturating_mul(SECOND)));
    }
    let date = httpdate::parse_http_date(text).ok()?;
    Some(nanos(date.duration_since(now).unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::AskedWait::{Pushback, RetryAfter};
    use super::*;

    #[test]
    fn a_server_may_ask_for_any_wait_without_breaking_the_sum() {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000);
        for (name, value, wait) in [
            ("retry-after", "2", Some(RetryAfter(2 * SECOND))),
            ("retry-after", "Sun, 09 Sep 2001 01:46:43 GMT", Some(RetryAfter(3 * SECOND))),
            ("retry-after", "Sun, 06 Nov 1994 08:49:37 GMT", Some(RetryAfter(0))),
            ("retry-after", "99999999999999999999999", Some(RetryAfter(NEVER))),
            ("retry-after", "-1", None),
            ("retry-after", "soon", None),
            ("grpc-retry-pushback-ms", "250", Some(Pushback(SECOND / 4))),
            ("grpc-retry-pushback-ms", "-1", Some(Pushback(NEVER))),
            ("grpc-retry-pushback-ms", "x", Some(Pushback(NEVER))),
        ] {
            let fields = [(name.parse().unwrap(), value.parse().unwrap())].into_iter().collect();
            assert_eq!(AskedWait::of(&fields, now), wait, "{name}: {value}");
        }
    }
}
