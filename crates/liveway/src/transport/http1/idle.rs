//! The HTTP/1.1 connections that wait for their next request.

use std::collections::VecDeque;
use std::time::Duration;

use hyper::client::conn::http1::SendRequest;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::protocol::body::Body;
use crate::transport::connect::SWEEP_INTERVAL;

/// The most idle connections that are kept for one host.
const MAX_IDLE_CONNECTIONS: usize = 1_024;

/// One host's idle connections, in the order in which they were checked in.
#[derive(Default)]
pub(super) struct IdleConnections(Mutex<VecDeque<IdleConnection>>);

/// A connection that has been checked in. Dropping it closes the connection.
struct IdleConnection {
    sender: SendRequest<Body>,
    idle_since: Instant,
}

/// A connection that has been checked out for another request.
pub(super) struct ReusedConnection {
    pub(super) sender: SendRequest<Body>,
    pub(super) idle_time: Duration,
}

impl IdleConnections {
    /// Takes the most recently used connection that is ready, unless it has been idle for longer than
    /// `max_idle_time`.
    ///
    /// Connections that are not ready yet, or never will be, are near the end of the queue. The search
    /// removes the closed ones that it passes.
    pub(super) fn check_out(&self, max_idle_time: Duration) -> Option<ReusedConnection> {
        let now = Instant::now();
        let mut connections = self.0.lock();

        for position in (0..connections.len()).rev() {
            let candidate = &connections[position];
            let idle_time = now.saturating_duration_since(candidate.idle_since);
            if idle_time > max_idle_time {
                break;
            }

            if candidate.sender.is_ready() {
                let sender = connections.remove(position)?.sender;
                return Some(ReusedConnection { sender, idle_time });
            }
            if candidate.sender.is_closed() {
                connections.remove(position);
            }
        }
        None
    }

    /// Keeps a connection for another request. If the queue is full, its oldest connection is closed.
    pub(super) fn check_in(&self, sender: SendRequest<Body>) {
        let idle_since = Instant::now();
        let mut connections = self.0.lock();

        if connections.len() >= MAX_IDLE_CONNECTIONS {
            connections.pop_front();
        }
        connections.push_back(IdleConnection { sender, idle_since });
    }

    /// Drops the connections that are closed, or have been idle for a whole sweep interval.
    pub(super) fn sweep(&self) {
        self.0.lock().retain(|connection| {
            connection.idle_since.elapsed() < SWEEP_INTERVAL && !connection.sender.is_closed()
        });
    }
}
