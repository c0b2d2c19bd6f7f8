//! Opening a connection, in the clear or with TLS.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tower::BoxError;

use super::dial::Origin;
use super::socket::Stream;
use crate::clock::{Clock, NEVER, Nanos};
use crate::protocol::error::{CallError, CallErrorKind};

/// How often idle connections are looked for. One is closed after it has been idle for between one and
/// two of these intervals.
pub(super) const SWEEP_INTERVAL: Duration = Duration::from_secs(30);

const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const DEFAULT_PING_INTERVAL: Duration = Duration::from_secs(330);

// With these settings, TCP notices in about 20 seconds that a peer has vanished.
const KEEPALIVE_IDLE_TIME: Duration = Duration::from_secs(10);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(3);
const KEEPALIVE_RETRIES: u32 = 3;
#[cfg(target_os = "linux")]
const TCP_USER_TIMEOUT: Duration = Duration::from_secs(20);

/// The time at which the client stack gives an attempt up.
///
/// If the attempt is still waiting for its connection then, nothing has been sent, and any request may
/// be retried. Only the transport knows that, so it fails with `Connect` at that time.
#[derive(Clone, Copy)]
pub(crate) struct TimeLimit(Option<(Clock, Nanos)>);

impl TimeLimit {
    pub(crate) const NONE: Self = Self(None);

    /// The time `limit` on `clock`.
    #[inline]
    pub(crate) fn at(clock: Clock, limit: Nanos) -> Self {
        Self((limit != NEVER).then_some((clock, limit)))
    }

    /// Waits for a connection until the limit.
    ///
    /// This sets no timer. The client stack has one, and polls its attempt once more before it gives up.
    pub(super) async fn wait_for<T>(
        self,
        connection: impl Future<Output = Result<T, CallError>>,
    ) -> Result<T, CallError> {
        let mut connection = pin!(connection);
        poll_fn(|cx| match connection.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(output),
            Poll::Pending if self.has_passed() => {
                Poll::Ready(Err(CallError::new(CallErrorKind::Connect, "the attempt's time ran out first")))
            }
            Poll::Pending => Poll::Pending,
        })
        .await
    }

    fn has_passed(self) -> bool {
        self.0.is_some_and(|(clock, limit)| clock.now() >= limit)
    }
}

/// The protocol that a connection is opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Http1,
    Http2,
}

/// Opens connections, with the settings that the application gave to the builder.
pub(crate) struct Connector {
    /// How long connecting may take, including the handshakes of TLS and HTTP/2.
    pub(crate) timeout: Duration,
    /// The interval between HTTP/2 pings.
    pub(crate) ping_interval: Duration,
    pub(super) clock: Clock,
    #[cfg(feature = "tls")]
    pub(crate) tls: super::tls::ClientTls,
}

impl Default for Connector {
    fn default() -> Self {
        Self {
            timeout: DEFAULT_CONNECT_TIMEOUT,
            ping_interval: DEFAULT_PING_INTERVAL,
            clock: Clock::new(),
            #[cfg(feature = "tls")]
            tls: Default::default(),
        }
    }
}

impl Connector {
    /// Starts following the certificate files, if there are any.
    pub(super) fn start(#[cfg_attr(not(feature = "tls"), expect(unused_mut))] mut self) -> Arc<Self> {
        #[cfg(feature = "tls")]
        self.tls.follow_files();
        Arc::new(self)
    }

    /// Gives `connecting` the time that a connection may take. Nothing has been sent if it fails.
    pub(super) async fn in_time<T>(
        &self,
        connecting: impl Future<Output = Result<T, BoxError>>,
    ) -> Result<T, CallError> {
        let connected = tokio::time::timeout(self.timeout, connecting).await;
        let connected =
            connected.unwrap_or_else(|_| Err(format!("no answer within {:?}", self.timeout).into()));
        connected.map_err(CallError::of_connecting)
    }

    /// Opens a stream to `origin`, ready for the handshake of `protocol`.
    pub(super) async fn open(
        &self,
        origin: &Origin,
        protocol: Protocol,
    ) -> Result<Box<dyn Stream>, BoxError> {
        let stream = origin.dial(self.timeout).await?;
        // A socket that cannot be tuned still works.
        let _ = tune(&stream, protocol);
        if origin.is_tls { self.start_tls(stream, origin, protocol).await } else { Ok(Box::new(stream)) }
    }

    #[cfg(feature = "tls")]
    async fn start_tls(
        &self,
        stream: TcpStream,
        origin: &Origin,
        protocol: Protocol,
    ) -> Result<Box<dyn Stream>, BoxError> {
        let connector = self.tls.connector(protocol)?;
        Ok(Box::new(super::handshake::connect(&connector, &origin.server_name, stream).await?))
    }

    #[cfg(not(feature = "tls"))]
    async fn start_tls(&self, _: TcpStream, _: &Origin, _: Protocol) -> Result<Box<dyn Stream>, BoxError> {
        Err("https needs liveway's `tls` feature".into())
    }
}

fn tune(stream: &TcpStream, protocol: Protocol) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = SockRef::from(stream);
    let keepalive = TcpKeepalive::new().with_time(KEEPALIVE_IDLE_TIME);
    #[cfg(any(target_os = "linux", target_os = "macos", target_os = "freebsd", windows))]
    let keepalive = keepalive.with_interval(KEEPALIVE_INTERVAL).with_retries(KEEPALIVE_RETRIES);
    socket.set_tcp_keepalive(&keepalive)?;

    // HTTP/1.1 gets no user timeout, which would also end an upload that the server has paused.
    if protocol == Protocol::Http2 {
        #[cfg(target_os = "linux")]
        socket.set_tcp_user_timeout(Some(TCP_USER_TIMEOUT))?;
    }
    Ok(())
}
