//! Opening a connection, in the clear or with TLS.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::task::Poll;
use std::time::Duration;

use http::Uri;
use http::uri::Scheme;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::Instant;
use tower::{BoxError, ServiceExt};

use super::socket::{Socket, Stream};

/// A connection is closed after lying idle for between one and two of these.
pub(super) const SWEEP_INTERVAL: Duration = Duration::from_secs(30);

/// When the client stack gives an attempt up.
///
/// If the attempt is still waiting for its connection then, nothing has been sent, and any request may
/// be retried. Only the transport knows that, so it fails with `Connect` at that time.
#[derive(Clone, Copy)]
pub(crate) struct TimeLimit(pub(crate) Option<Instant>);

impl TimeLimit {
    pub(crate) const NONE: Self = Self(None);

    /// Waits for a connection until the limit.
    ///
    /// It sets no timer. The client stack has one, and polls its attempt once more before it gives up.
    pub(super) async fn wait_for<F: Future>(self, connection: F) -> Result<F::Output, BoxError> {
        let mut connection = pin!(connection);
        poll_fn(|cx| match connection.as_mut().poll(cx) {
            Poll::Pending if self.0.is_some_and(|limit| Instant::now() >= limit) => {
                Poll::Ready(Err("the attempt's time ran out first".into()))
            }
            polled => polled.map(Ok),
        })
        .await
    }
}

pub(crate) struct Connector {
    pub(crate) timeout: Duration,
    pub(crate) ping: Duration,
    #[cfg(feature = "tls")]
    pub(crate) tls: super::tls::Trust,
}

impl Default for Connector {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(2),
            ping: Duration::from_secs(330),
            #[cfg(feature = "tls")]
            tls: Default::default(),
        }
    }
}

impl Connector {
    /// `heard` is given for HTTP/2.
    pub(super) async fn connect(
        &self,
        origin: &Uri,
        heard: Option<Arc<AtomicBool>>,
    ) -> Result<TokioIo<Socket>, BoxError> {
        let (mut tcp, h2) = (HttpConnector::new(), heard.is_some());
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        // A peer that has vanished is found out in about 20 seconds.
        tcp.set_keepalive(Some(Duration::from_secs(10)));
        tcp.set_keepalive_interval(Some(Duration::from_secs(3)));
        tcp.set_keepalive_retries(Some(3));
        // This would also end an HTTP/1.1 upload that the server has paused.
        #[cfg(target_os = "linux")]
        tcp.set_tcp_user_timeout(h2.then_some(Duration::from_secs(20)));
        let connect = async {
            let stream = tcp.oneshot(origin.clone()).await?.into_inner();
            if origin.scheme() == Some(&Scheme::HTTPS) {
                self.secure(stream, origin, h2).await
            } else {
                Ok(Box::new(stream) as _)
            }
        };
        let late = |_| format!("{origin} did not answer within {:?}", self.timeout);
        let stream = tokio::time::timeout(self.timeout, connect).await.map_err(late)??;
        Ok(TokioIo::new(Socket { stream, heard }))
    }

    #[cfg(feature = "tls")]
    async fn secure(&self, stream: TcpStream, origin: &Uri, h2: bool) -> Result<Box<dyn Stream>, BoxError> {
        let name = origin.host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        Ok(Box::new(self.tls.connector(h2)?.connect(name.try_into()?, stream).await?))
    }

    #[cfg(not(feature = "tls"))]
    async fn secure(&self, _: TcpStream, _: &Uri, _: bool) -> Result<Box<dyn Stream>, BoxError> {
        Err("https needs liveway's `tls` feature".into())
    }
}
