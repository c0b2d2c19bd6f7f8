//! Joining a client's WebSocket to an instance's.

use std::future::pending;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{FutureExt, select};
use http::{Request, Response};
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, copy, split};
use tokio::time::timeout;
use tokio_util::io::InspectWriter;

use super::discard::{MAX_DISCARD_TIME, discard_input};
use super::headers;
use super::listener::Hangup;
use crate::server::Session;
use crate::telemetry::access_log::LogEntry;

/// Once one side has closed, what the other sends is passed on for this long. Then the permits are given back.
const CLOSE_TIME: Duration = Duration::from_secs(2);

/// The client's side of a WebSocket that it has asked for.
pub(super) struct WebSocket {
    client: OnUpgrade,
    session: Session,
    /// `None` if the proxy is served by something other than our listener.
    hangup: Option<Hangup>,
    /// The request's line is written when this is dropped, so only after the socket has closed.
    log_entry: Option<Arc<LogEntry>>,
}

impl WebSocket {
    /// Takes the means of an upgrade out of a request. `None` unless the upgrade is to a WebSocket.
    #[inline]
    pub(super) fn asked_by<B>(
        request: &mut Request<B>,
        log_entry: Option<&Arc<LogEntry>>,
    ) -> Option<Box<Self>> {
        let client = request.extensions_mut().remove::<OnUpgrade>()?;
        let hangup = request.extensions_mut().remove();
        if !headers::wants_websocket(request) {
            return None;
        }
        let session = Session::of(request.extensions());
        Some(Box::new(Self { client, session, hangup, log_entry: log_entry.cloned() }))
    }

    /// Starts copying between the two sides, once the instance's `response` has reached the client.
    pub(super) fn join<B>(self, response: &mut Response<B>) {
        let instance = hyper::upgrade::on(&mut *response);
        headers::ask_for_websocket(response.headers_mut());

        tokio::spawn(self.run(instance));
    }

    async fn run(self, instance: OnUpgrade) {
        let Ok((client, instance)) = tokio::try_join!(self.client, instance) else { return };
        let mut client = TokioIo::new(client);
        let mut instance = TokioIo::new(instance);

        // A copy that waits for the instance to read would not notice that the client's socket is shut.
        let hung_up = async {
            match self.hangup {
                Some(hangup) => hangup.happened().await,
                None => pending().await,
            }
        };
        let closed_first = tokio::select! {
            biased;
            () = hung_up => return,
            side = self.session.scope(copy_both_ways(&mut client, &mut instance, self.log_entry)) => side,
        };

        // The other side may not have read all that it was sent.
        let (closed, open) =
            if closed_first == Side::Client { (client, instance) } else { (instance, client) };
        drop(closed);
        discard_input(open, MAX_DISCARD_TIME).await;
    }
}

#[derive(PartialEq, Eq)]
enum Side {
    Client,
    Instance,
}

/// Returns the side that closed first.
async fn copy_both_ways(
    client: &mut TokioIo<Upgraded>,
    instance: &mut TokioIo<Upgraded>,
    log_entry: Option<Arc<LogEntry>>,
) -> Side {
    // This error remains if the future is dropped before either side has closed.
    if let Some(entry) = &log_entry {
        entry.note_error("the gateway closed the socket, as it was idle or the drain had ended");
    }

    let (from_client, to_client) = split(client);
    let (from_instance, to_instance) = split(instance);
    let log = |add: fn(&LogEntry, u64), written: &[u8]| {
        if let Some(entry) = &log_entry {
            add(entry, written.len() as u64);
        }
    };
    let to_instance = InspectWriter::new(to_instance, |written| log(LogEntry::add_received, written));
    let to_client = InspectWriter::new(to_client, |written| log(LogEntry::add_sent, written));

    let upward = pin!(copy_and_close(from_client, to_instance).map(|copied| (Side::Client, copied)));
    let downward = pin!(copy_and_close(from_instance, to_client).map(|copied| (Side::Instance, copied)));

    let ((closed_first, copied), other_way) = select(upward, downward).await.factor_first();
    match (&log_entry, copied) {
        (Some(entry), Ok(_)) => entry.clear_error(),
        (Some(entry), Err(error)) => entry.note_error(&format!("the socket broke: {error}")),
        (None, _) => {}
    }
    let _ = timeout(CLOSE_TIME, other_way).await;
    closed_first
}

async fn copy_and_close(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
) -> io::Result<u64> {
    let copied = copy(&mut from, &mut to).await;
    let _ = to.shutdown().await;
    copied
}
