//! A client's socket, which its connection's task can watch and close while another task reads it.
//!
//! The socket's reader cannot be the one to time it. hyper stops polling a socket whose request waits for
//! an instance, and after an upgrade the socket belongs to a task that the listener does not know.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::watch;

use crate::gateway::discard::discard_input;
use crate::transport::socket::write_together;

/// The kernel takes no more from the gateway while this much has not been sent. Otherwise it would take megabytes,
/// and a client that reads steadily could seem idle for as long as those last.
#[cfg(target_os = "linux")]
const MAX_UNSENT_BYTES: u32 = 128 << 10;

struct Shared {
    stream: Mutex<TcpStream>,
    /// Set whenever a read or a write is ready.
    was_active: AtomicBool,
}

/// What the protocols read and write.
pub(super) struct ClientSocket {
    shared: Arc<Shared>,
    /// The control learns from the channel's closing that the socket is no longer used.
    _in_use: watch::Receiver<()>,
}

/// Dropping it shuts the socket down, which fails the reads and writes of whoever has it.
pub(super) struct SocketControl {
    shared: Arc<Shared>,
    users: watch::Sender<()>,
}

/// In the extensions of a request for an upgrade. It tells when the listener has given the connection up.
#[derive(Clone)]
pub(in crate::gateway) struct Hangup(watch::Receiver<()>);

impl Hangup {
    pub(in crate::gateway) async fn happened(mut self) {
        // Nothing is ever sent, so this ends only when the control is dropped.
        let _ = self.0.changed().await;
    }
}

impl SocketControl {
    pub(super) fn new(stream: TcpStream) -> Self {
        #[cfg(target_os = "linux")]
        let _ = SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT_BYTES);
        let shared = Shared { stream: Mutex::new(stream), was_active: false.into() };
        Self { shared: Arc::new(shared), users: watch::Sender::new(()) }
    }

    pub(super) fn socket(&self) -> ClientSocket {
        ClientSocket { shared: self.shared.clone(), _in_use: self.users.subscribe() }
    }

    pub(super) fn hangup(&self) -> Hangup {
        Hangup(self.users.subscribe())
    }

    /// Whether a byte has moved since this was last asked.
    pub(super) fn take_was_active(&self) -> bool {
        self.shared.was_active.swap(false, Relaxed)
    }

    /// Waits until nothing else has the socket.
    pub(super) async fn released(&self) {
        self.users.closed().await;
    }

    /// Closes the gateway's side, and discards what comes until the client closes or is silent for `max_silence`.
    pub(super) async fn linger(&self, max_silence: Duration) {
        let mut socket = self.socket();
        let _ = socket.shutdown().await;
        discard_input(socket, max_silence).await;
    }
}

impl Drop for SocketControl {
    fn drop(&mut self) {
        if !self.users.is_closed() {
            let _ = SockRef::from(&*self.shared.stream.lock()).shutdown(Shutdown::Both);
        }
    }
}

impl ClientSocket {
    #[inline]
    fn poll_and_record_activity<T>(&self, operation: impl FnOnce(Pin<&mut TcpStream>) -> Poll<T>) -> Poll<T> {
        let polled = operation(Pin::new(&mut self.shared.stream.lock()));
        if polled.is_ready() {
            self.shared.was_active.store(true, Relaxed);
        }
        polled
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll_and_record_activity(|stream| stream.poll_read(cx, buffer))
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_and_record_activity(|stream| stream.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_and_record_activity(|stream| write_together(stream, cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// TCP has nothing to flush.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.shared.stream.lock()).poll_shutdown(cx)
    }
}
