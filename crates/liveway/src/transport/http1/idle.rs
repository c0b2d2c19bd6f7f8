//! The HTTP/1.1 connections that wait for their next request.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::connection::Http1Connection;
use crate::transport::connect::SWEEP_INTERVAL;

/// The most idle connections that are kept for one host.
const MAX_IDLE_CONNECTIONS: usize = 1_024;

/// One host's idle connections, in the order in which they were checked in.
#[derive(Default)]
pub(super) struct IdleConnections(Mutex<VecDeque<Http1Connection>>);

impl IdleConnections {
    /// Takes the most recently used connection that is ready. Only a request that `is_repeatable` gets one that
    /// the server may be about to close.
    ///
    /// Connections that are not ready yet, or never will be, are near the end of the queue. The search
    /// removes the closed and the expired ones that it passes.
    pub(super) fn check_out(&self, is_repeatable: bool) -> Option<Http1Connection> {
        let now = Instant::now();
        let mut connections = self.0.lock();

        for position in (0..connections.len()).rev() {
            let candidate = &connections[position];
            if candidate.sender.is_closed() {
                connections.remove(position);
            } else if !candidate.sender.is_ready() {
                continue;
            } else if candidate.has_expired(now) {
                connections.remove(position);
            } else if is_repeatable || !candidate.may_close_unannounced(now) {
                return connections.remove(position);
            }
        }
        None
    }

    /// Keeps a connection for another request. If the queue is full, its oldest connection is closed.
    pub(super) fn check_in(&self, connection: Http1Connection) {
        let mut connections = self.0.lock();
        if connections.len() >= MAX_IDLE_CONNECTIONS {
            connections.pop_front();
        }
        connections.push_back(connection);
    }

    /// Drops the connections that are closed, or have been idle for a whole sweep interval.
    pub(super) fn sweep(&self) {
        let now = Instant::now();
        self.0.lock().retain(|connection| {
            connection.idle_time(now) < SWEEP_INTERVAL && !connection.sender.is_closed()
        });
    }

    /// Drops the connections that are ready for another request.
    pub(super) fn close_all(&self) {
        self.0.lock().retain(|connection| !connection.sender.is_ready());
    }
}
