//! The header timeout on HTTP/2. A head that is sent slowly holds up every stream of its connection.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use crate::clock::{Alarm, Clock, NEVER, Nanos, nanos};
use crate::gateway::listener::preface::HTTP2_PREFACE;
use crate::protocol::http2::{Event, FrameScanner};
use crate::transport::socket::ReadObserver;

pub(super) struct HeadTimer {
    /// When the head that is arriving is due, or `NEVER` between heads.
    due: Arc<AtomicU64>,
    clock: Clock,
    alarm: Alarm,
}

/// Sets the timer by what the socket reads.
pub(super) struct ClientFrames {
    preface_left: usize,
    scanner: FrameScanner,
    due: Arc<AtomicU64>,
    clock: Clock,
    timeout: Nanos,
}

impl HeadTimer {
    pub(super) fn new(timeout: Duration) -> (Self, ClientFrames) {
        let due = Arc::new(AtomicU64::new(NEVER));
        let clock = Clock::new();
        let frames = ClientFrames {
            preface_left: HTTP2_PREFACE.len(),
            scanner: FrameScanner::default(),
            due: due.clone(),
            clock,
            timeout: nanos(timeout),
        };
        (Self { due, clock, alarm: Alarm::default() }, frames)
    }

    /// It must be polled after the socket has been read.
    pub(super) fn poll_expired(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.alarm.poll(self.due.load(Relaxed), self.clock, cx)
    }
}

impl ReadObserver for ClientFrames {
    fn on_read(&mut self, bytes: &[u8]) {
        let (preface, frames) = bytes.split_at(bytes.len().min(self.preface_left));
        self.preface_left -= preface.len();
        self.scanner.scan(frames, |event| match event {
            Event::HeadBegun => self.due.store(self.clock.now() + self.timeout, Relaxed),
            Event::HeadEnded => self.due.store(NEVER, Relaxed),
            _ => {}
        });
    }
}
