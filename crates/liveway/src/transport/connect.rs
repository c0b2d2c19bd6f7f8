//! Opening a connection, in the clear or with TLS.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use http::Uri;
use http::uri::Scheme;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tower::{BoxError, ServiceExt};

use super::socket::{Protocol, Socket, Stream};
use crate::clock::{Clock, NEVER, Nanos};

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
    pub(super) async fn wait_for<F: Future>(self, connection: F) -> Result<F::Output, BoxError> {
        let mut connection = pin!(connection);
        poll_fn(|cx| match connection.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending if self.has_passed() => Poll::Ready(Err("the attempt's time ran out first".into())),
            Poll::Pending => Poll::Pending,
        })
        .await
    }

    fn has_passed(self) -> bool {
        self.0.is_some_and(|(clock, limit)| clock.now() >= limit)
    }
}

/// Opens connections, with the settings that the application gave to the builder.
pub(crate) struct Connector {
    /// How long connecting may take, including the TLS handshake.
    pub(crate) timeout: Duration,
    /// The interval between HTTP/2 pings.
    pub(crate) ping_interval: Duration,
    #[cfg(feature = "tls")]
    pub(crate) tls: super::tls::ClientTls,
}

impl Default for Connector {
    fn default() -> Self {
        Self {
            timeout: DEFAULT_CONNECT_TIMEOUT,
            ping_interval: DEFAULT_PING_INTERVAL,
            #[cfg(feature = "tls")]
            tls: Default::default(),
        }
    }
}

impl Connector {
    /// Opens a socket to `origin`, ready for the handshake of `protocol`.
    pub(super) async fn connect(
        &self,
        origin: &Uri,
        protocol: Protocol,
    ) -> Result<TokioIo<Socket>, BoxError> {
        let opening = self.open_stream(origin, &protocol);
        let Ok(opened) = tokio::time::timeout(self.timeout, opening).await else {
            return Err(format!("{origin} did not answer within {:?}", self.timeout).into());
        };
        Ok(TokioIo::new(Socket::new(opened?, protocol)))
    }

    async fn open_stream(&self, origin: &Uri, protocol: &Protocol) -> Result<Box<dyn Stream>, BoxError> {
        let stream = tcp_connector(protocol).oneshot(origin.clone()).await?.into_inner();
        if origin.scheme() == Some(&Scheme::HTTPS) {
            self.start_tls(stream, origin, protocol).await
        } else {
            Ok(Box::new(stream))
        }
    }

    #[cfg(feature = "tls")]
    async fn start_tls(
        &self,
        stream: TcpStream,
        origin: &Uri,
        protocol: &Protocol,
    ) -> Result<Box<dyn Stream>, BoxError> {
        let connector = self.tls.connector(protocol)?;
        // A URL has brackets around an IPv6 address, and a certificate does not.
        let server_name = origin.host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let stream = connector.connect(server_name.try_into()?, stream).await?;
        Ok(Box::new(stream))
    }

    #[cfg(not(feature = "tls"))]
    async fn start_tls(&self, _: TcpStream, _: &Uri, _: &Protocol) -> Result<Box<dyn Stream>, BoxError> {
        Err("https needs liveway's `tls` feature".into())
    }
}

/// hyper-util's connector, which resolves the host and sets the socket's options.
fn tcp_connector(protocol: &Protocol) -> HttpConnector {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_keepalive(Some(KEEPALIVE_IDLE_TIME));
    tcp.set_keepalive_interval(Some(KEEPALIVE_INTERVAL));
    tcp.set_keepalive_retries(Some(KEEPALIVE_RETRIES));

    // HTTP/1.1 gets no user timeout, which would also end an upload that the server has paused.
    if !protocol.is_http1() {
        #[cfg(target_os = "linux")]
        tcp.set_tcp_user_timeout(Some(TCP_USER_TIMEOUT));
    }
    tcp
}
