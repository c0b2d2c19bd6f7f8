//! The connections of `Governance::client` and the gateway.
//!
//! hyper-util's client keeps all hosts under one lock, and cannot send an HTTP/2 request to one
//! address with the authority of another, which a proxy must.

mod connect;
mod host;
mod http1;
mod http2;
pub(crate) mod socket;
#[cfg(feature = "tls")]
pub(crate) mod tls;

use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use arc_swap::ArcSwap;
use http::{Request, Response, Uri, Version};
use liveway_policy::Text;
use tower::Service;

pub(crate) use self::connect::{CONNECTING, Connector};
use self::host::Host;
use crate::BoxFuture;
use crate::protocol::body::Body;
use crate::protocol::error::{CallError, CallErrorKind};

/// Hosts of each scheme whose connections are kept. Any further host gets a new connection for each request.
const HOSTS: usize = 65_536;
/// A connection is closed after lying idle for between one and two of these.
const SWEEP: Duration = Duration::from_secs(30);

type Hosts = rpds::HashTrieMap<Text, Arc<Host>, archery::ArcTK, foldhash::fast::RandomState>;

#[derive(Clone)]
pub(crate) struct Transport(Arc<Shared>);

struct Shared {
    connector: Arc<Connector>,
    /// By authority, for `http` and for `https`.
    hosts: [ArcSwap<Hosts>; 2],
}

impl Transport {
    pub(crate) fn new(connector: Connector) -> Self {
        Self(Arc::new(Shared {
            connector: connector.into(),
            hosts: std::array::from_fn(|_| {
                ArcSwap::from_pointee(Hosts::new_with_hasher_and_ptr_kind(Default::default()))
            }),
        }))
    }

    fn host(&self, uri: &Uri) -> Result<Arc<Host>, CallError> {
        let (Some(authority), Some(scheme @ ("http" | "https"))) = (uri.authority(), uri.scheme_str()) else {
            return Err(CallError::new(
                CallErrorKind::Request,
                "the URL must start with http:// or https://",
            ));
        };
        let (known, key) = (&self.0.hosts[usize::from(scheme == "https")], authority.as_str());
        if let Some(host) = known.load().get(key) {
            return Ok(host.clone());
        }
        let host = Arc::new(Host::new(uri)?);
        let with_host = |hosts: &Arc<Hosts>| {
            if hosts.size() < HOSTS && !hosts.contains_key(key) {
                Arc::new(hosts.insert(key.into(), host.clone()))
            } else {
                hosts.clone()
            }
        };
        Ok(known.rcu(with_host).get(key).unwrap_or(&host).clone())
    }

    pub(crate) async fn send(&self, request: Request<Body>) -> Result<Response<Body>, CallError> {
        let host = self.host(request.uri())?;
        host.used.store(true, std::sync::atomic::Ordering::Relaxed);
        if request.version() == Version::HTTP_2 || liveway_policy::request::is_grpc(request.headers()) {
            Box::pin(host.send_http2(&self.0.connector, request)).await
        } else {
            host.send_http1(&self.0.connector, request).await
        }
    }

    /// Closes idle connections and forgets idle hosts, for ever.
    pub(crate) async fn sweep(self) {
        loop {
            tokio::time::sleep(SWEEP).await;
            for known in &self.0.hosts {
                let idle = Vec::from_iter(
                    known.load().iter().filter(|(_, host)| host.sweep()).map(|(key, _)| key.clone()),
                );
                known.rcu(|hosts| idle.iter().fold(Hosts::clone(hosts), |hosts, key| hosts.remove(key)));
            }
        }
    }
}

impl Service<Request<Body>> for Transport {
    type Response = Response<Body>;
    type Error = CallError;
    type Future = BoxFuture<Result<Response<Body>, CallError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), CallError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let transport = self.clone();
        Box::pin(async move { transport.send(request).await })
    }
}

/// The gateway's calls borrow it, and need no future of their own.
#[cfg(feature = "gateway")]
impl crate::client::Inner for &Transport {
    type Body = Body;
    type Error = CallError;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), CallError>> {
        Poll::Ready(Ok(()))
    }

    fn call(
        &mut self,
        request: Request<Body>,
    ) -> impl Future<Output = Result<Response<Body>, CallError>> + Send {
        self.send(request)
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport").finish_non_exhaustive()
    }
}
