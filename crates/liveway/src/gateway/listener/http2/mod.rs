//! Serving an HTTP/2 connection, with h2.

mod head_timer;
mod stream;

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use h2::server::Builder;
use tokio::time::timeout;

use self::head_timer::{ClientFrames, HeadTimer};
use super::handler::{ConnectionSetup, Handler, MAX_HEAD_BYTES};
use super::supervisor::{Stop, Supervisor};
use crate::protocol::http2::{CONNECTION_WINDOW_BYTES, SMALL_FRAME_BUDGET};
use crate::transport::socket::{Socket, Stream};

/// The most streams at once on a connection.
const MAX_STREAMS: u32 = 200;
/// How many bytes a stream may have sent that are not yet read.
const STREAM_WINDOW_BYTES: u32 = 256 << 10;
/// How many streams a client may open and cancel in one burst. h2 takes more for a rapid-reset attack, and
/// closes the connection. Such streams cost no work, since they are dropped unserved.
const MAX_CANCELLED_IN_A_BURST: usize = 1_000;
/// How long a client is given to hear that a connection without streams is closing.
const GOAWAY_TIME: Duration = Duration::from_secs(1);

type Connection = h2::server::Connection<Socket<ClientFrames>, Bytes>;

pub(super) async fn serve(
    stream: Box<dyn Stream>,
    setup: ConnectionSetup<impl Handler>,
    supervisor: &mut Supervisor<'_>,
) {
    let (head_timer, frames) = HeadTimer::new(setup.header_timeout);
    let handshake = Builder::new()
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_CANCELLED_IN_A_BURST)
        .initial_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .data_frame_budget(SMALL_FRAME_BUDGET)
        .handshake(Socket::new(stream, frames));
    let Some(Ok(connection)) = supervisor.finish(handshake).await else { return };

    let mut server =
        Server { connection, head_timer, setup, has_had_request: supervisor.first_request_flag() };
    if server.run(supervisor).await == End::GivenUp {
        // The GOAWAY tells the client which of its requests may have run.
        server.connection.abrupt_shutdown(h2::Reason::NO_ERROR);
        let _ = timeout(GOAWAY_TIME, poll_fn(|cx| server.connection.poll_closed(cx))).await;
    }
    drop(server);
    // The client may still be sending window updates for the last responses.
    supervisor.socket().linger(GOAWAY_TIME).await;
}

#[derive(PartialEq, Eq)]
enum End {
    /// The connection has ended by itself.
    Closed,
    /// A timeout has passed or the drain is over, and the gateway must close the connection.
    GivenUp,
}

struct Server<H> {
    connection: Connection,
    head_timer: HeadTimer,
    setup: ConnectionSetup<H>,
    has_had_request: Arc<AtomicBool>,
}

impl<H: Handler> Server<H> {
    async fn run(&mut self, supervisor: &mut Supervisor<'_>) -> End {
        match supervisor.run(poll_fn(|cx| self.poll_streams(cx))).await {
            Ok(end) => return end,
            Err(Stop::TimedOut) => return End::GivenUp,
            Err(Stop::Draining) => self.connection.graceful_shutdown(),
        }

        // h2 would wait for the answer to a ping, which a client that is not reading never gives.
        loop {
            match timeout(GOAWAY_TIME, supervisor.finish(poll_fn(|cx| self.poll_streams(cx)))).await {
                Ok(end) => return end.unwrap_or(End::GivenUp),
                Err(_) if !self.connection.has_streams() => return End::GivenUp,
                Err(_) => {}
            }
        }
    }

    /// Drives the connection, and starts a task for each request.
    fn poll_streams(&mut self, cx: &mut Context<'_>) -> Poll<End> {
        while let Poll::Ready(accepted) = self.connection.poll_accept(cx) {
            let Some(Ok((mut request, mut responder))) = accepted else { return Poll::Ready(End::Closed) };
            self.has_had_request.store(true, Relaxed);

            let is_cancelled = responder.poll_reset(cx).is_ready();
            if !is_cancelled {
                request.extensions_mut().insert(self.setup.connection.clone());
                tokio::spawn(stream::serve(request, responder, self.setup.handler.clone()));
            }
        }
        self.head_timer.poll_expired(cx).map(|()| End::GivenUp)
    }
}
