//! Opening a connection, in the clear or with TLS.

use std::time::Duration;

use http::Uri;
use http::uri::Scheme;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tower::{BoxError, ServiceExt};

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

pub(crate) struct Connector {
    pub(crate) timeout: Duration,
    #[cfg(feature = "tls")]
    pub(crate) tls: super::tls::Trust,
}

impl Default for Connector {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(2),
            #[cfg(feature = "tls")]
            tls: Default::default(),
        }
    }
}

impl Connector {
    pub(super) async fn connect(&self, origin: &Uri, h2: bool) -> Result<TokioIo<Box<dyn Stream>>, BoxError> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_keepalive(Some(Duration::from_secs(30)));
        let connect = async {
            let stream = tcp.oneshot(origin.clone()).await?.into_inner();
            if origin.scheme() == Some(&Scheme::HTTPS) {
                self.secure(stream, origin, h2).await
            } else {
                Ok(Box::new(stream) as _)
            }
        };
        let late = |_| format!("{origin} did not answer within {:?}", self.timeout);
        Ok(TokioIo::new(tokio::time::timeout(self.timeout, connect).await.map_err(late)??))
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
