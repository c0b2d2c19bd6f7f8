//! Cancelling streams without looking like a rapid-reset attack.
//!
//! A server on h2, such as tonic or axum, closes a connection on which 21 streams are reset before it has
//! taken them up. Others count all resets: Netty closes at 200 in half a minute, and nghttp2 at 1,000.

use crate::clock::{Nanos, SECOND};

/// A server is expected to have taken a stream up within this time.
const ACCEPT_TIME: Nanos = SECOND / 2;
/// How many streams younger than that may be reset within that time.
const MAX_EARLY_RESETS: u32 = 8;
/// A connection gets no more requests once this many of its streams have been reset, by either side.
const MAX_RESETS: u32 = 100;

/// The resets on one connection.
#[derive(Default)]
pub(super) struct Resets {
    total: u32,
    early: u32,
    /// When the count of early resets starts again.
    early_until: Nanos,
}

impl Resets {
    /// Counts a stream that did not end in order.
    pub(super) fn record(&mut self) {
        self.total = self.total.saturating_add(1);
    }

    pub(super) fn are_too_many(&self) -> bool {
        self.total >= MAX_RESETS
    }

    /// Books the reset of an unanswered stream. Returns when it may be sent, or `None` for at once.
    pub(super) fn schedule(&mut self, opened_at: Nanos, now: Nanos) -> Option<Nanos> {
        let accepted_at = opened_at + ACCEPT_TIME;
        if now >= accepted_at {
            return None;
        }

        if now >= self.early_until {
            self.early = 0;
            self.early_until = now + ACCEPT_TIME;
        }
        self.early += 1;
        (self.early > MAX_EARLY_RESETS).then_some(accepted_at)
    }
}
