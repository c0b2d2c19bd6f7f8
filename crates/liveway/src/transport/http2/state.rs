//! What is known of a server and of each connection to it. The pool, the streams and the socket share it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use parking_lot::Mutex;

use super::head_size::HeadSize;
use super::resets::Resets;
use crate::clock::{Clock, Nanos};
use crate::protocol::http2::Event;

/// The most streams on one connection, unless the server allows fewer. RFC 9113 advises servers to allow
/// at least this many.
pub(super) const MAX_STREAMS: usize = 100;

/// What earlier connections have shown of a server.
pub(super) struct ServerLimits {
    /// A new connection is expected to allow this many streams.
    stream_limit: AtomicUsize,
    /// It has accepted heads of this size.
    accepted_heads: Mutex<HeadSize>,
}

impl Default for ServerLimits {
    fn default() -> Self {
        Self { stream_limit: MAX_STREAMS.into(), accepted_heads: Mutex::new(HeadSize::USUAL) }
    }
}

impl ServerLimits {
    /// Whether a head of this size is known not to upset the server.
    pub(super) fn is_known_to_accept(&self, head: HeadSize) -> bool {
        head.is_within(HeadSize::USUAL) || head.is_within(*self.accepted_heads.lock())
    }

    pub(super) fn record_accepted(&self, head: HeadSize) {
        let mut accepted = self.accepted_heads.lock();
        *accepted = accepted.max(head);
    }
}

/// How a stream is placed among the others of its connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sharing {
    Shared,
    /// It is past the server's limit, and h2 holds it back until another stream has ended.
    Queued,
    /// No other stream is on the connection until the server has shown that it accepts this one.
    Alone,
}

pub(super) struct ConnectionState {
    pub(super) server: Arc<ServerLimits>,
    pub(super) clock: Clock,

    /// How many [`StreamPermit`]s exist.
    stream_count: AtomicUsize,
    has_lone_stream: AtomicBool,
    /// How many streams have sent more than the server has read.
    pub(super) waiting_uploads: AtomicUsize,
    resets: Mutex<Resets>,
    /// Whether the connection is to get no more requests.
    is_retired: AtomicBool,

    /// When the socket last received anything.
    heard_at: AtomicU64,
    has_settings: AtomicBool,
    has_stated_stream_limit: AtomicBool,
    stream_limit: AtomicUsize,
    max_head_bytes: AtomicUsize,
    /// Whether the server has sent a GOAWAY in good order, after it has taken up at least one stream.
    has_closed_after_serving: AtomicBool,
    /// Whether the server has sent a GOAWAY with an error.
    has_failed: AtomicBool,
}

impl ConnectionState {
    pub(super) fn new(server: &Arc<ServerLimits>, clock: Clock) -> Self {
        Self {
            server: server.clone(),
            clock,
            stream_count: 0.into(),
            has_lone_stream: false.into(),
            waiting_uploads: 0.into(),
            resets: Mutex::default(),
            is_retired: false.into(),
            heard_at: 0.into(),
            has_settings: false.into(),
            has_stated_stream_limit: false.into(),
            stream_limit: server.stream_limit.load(Relaxed).into(),
            max_head_bytes: usize::MAX.into(),
            has_closed_after_serving: false.into(),
            has_failed: false.into(),
        }
    }

    pub(super) fn stream_count(&self) -> usize {
        self.stream_count.load(Relaxed)
    }

    pub(super) fn stream_limit(&self) -> usize {
        self.stream_limit.load(Relaxed)
    }

    pub(super) fn max_head_bytes(&self) -> usize {
        self.max_head_bytes.load(Relaxed)
    }

    pub(super) fn has_lone_stream(&self) -> bool {
        self.has_lone_stream.load(Relaxed)
    }

    pub(super) fn has_room(&self, sharing: Sharing) -> bool {
        let limit = if sharing == Sharing::Alone { 1 } else { self.stream_limit() };
        self.stream_count() < limit && !self.has_lone_stream() && self.waiting_uploads.load(Relaxed) == 0
    }

    pub(super) fn heard_at(&self) -> Nanos {
        self.heard_at.load(Relaxed)
    }

    pub(super) fn has_settings(&self) -> bool {
        self.has_settings.load(Relaxed)
    }

    pub(super) fn has_closed_after_serving(&self) -> bool {
        self.has_closed_after_serving.load(Relaxed)
    }

    pub(super) fn has_failed(&self) -> bool {
        self.has_failed.load(Relaxed)
    }

    pub(super) fn is_retired(&self) -> bool {
        self.is_retired.load(Relaxed)
    }

    pub(super) fn retire(&self) {
        self.is_retired.store(true, Relaxed);
    }

    pub(super) fn record_reset(&self) {
        let mut resets = self.resets.lock();
        resets.record();
        if resets.are_too_many() {
            self.retire();
        }
    }

    /// Books the reset of an unanswered stream. Returns when it may be sent, or `None` for at once.
    pub(super) fn schedule_reset(&self, opened_at: Nanos) -> Option<Nanos> {
        self.resets.lock().schedule(opened_at, self.clock.now())
    }

    /// A server that refuses a stream has room for fewer than it has said.
    pub(super) fn stream_was_refused(&self) {
        self.stream_limit.fetch_min(self.stream_count().saturating_sub(1).max(1), Relaxed);
    }

    pub(super) fn bytes_arrived(&self) {
        self.heard_at.store(self.clock.now(), Relaxed);
    }

    /// Acts on what the server has said.
    pub(super) fn apply(&self, event: Event) {
        match event {
            Event::MaxStreams(limit) => {
                self.has_stated_stream_limit.store(true, Relaxed);
                self.set_stream_limit((limit as usize).clamp(1, MAX_STREAMS));
            }
            Event::MaxHeadBytes(limit) => self.max_head_bytes.store(limit as usize, Relaxed),
            Event::SettingsEnded => {
                let is_first = !self.has_settings.swap(true, Relaxed);
                // The limit that an earlier connection was given no longer holds.
                if is_first && !self.has_stated_stream_limit.load(Relaxed) {
                    self.set_stream_limit(MAX_STREAMS);
                }
            }
            Event::GoAway { last_stream, is_error } => {
                self.retire();
                self.has_closed_after_serving.store(last_stream > 0 && !is_error, Relaxed);
                self.has_failed.fetch_or(is_error, Relaxed);
            }
            Event::HeadBegun | Event::HeadEnded => {}
        }
    }

    fn set_stream_limit(&self, limit: usize) {
        self.stream_limit.store(limit, Relaxed);
        self.server.stream_limit.store(limit, Relaxed);
    }
}

/// Counts as one stream of its connection until it is dropped.
pub(super) struct StreamPermit {
    pub(super) connection: Arc<ConnectionState>,
    sharing: Sharing,
    /// How many streams the connection had before this one.
    position: usize,
}

impl StreamPermit {
    pub(super) fn new(connection: &Arc<ConnectionState>, sharing: Sharing) -> Self {
        if sharing == Sharing::Alone {
            connection.has_lone_stream.store(true, Relaxed);
        }
        let position = connection.stream_count.fetch_add(1, Relaxed);
        Self { connection: connection.clone(), sharing, position }
    }

    /// Whether the server allows fewer streams than there were when this one was counted.
    pub(super) fn is_overbooked(&self) -> bool {
        self.sharing != Sharing::Queued && self.position >= self.connection.stream_limit()
    }

    pub(super) fn is_alone(&self) -> bool {
        self.sharing == Sharing::Alone
    }

    /// Lets other streams onto the connection.
    pub(super) fn share(&mut self) {
        if self.is_alone() {
            self.sharing = Sharing::Shared;
            self.connection.has_lone_stream.store(false, Relaxed);
        }
    }
}

impl Drop for StreamPermit {
    fn drop(&mut self) {
        // The server may yet close the connection over what it was sent.
        if self.is_alone() {
            self.connection.retire();
        }
        self.connection.stream_count.fetch_sub(1, Relaxed);
    }
}
