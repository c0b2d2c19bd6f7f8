//! The connections of `Governance::client` and the gateway, by host.
//!
//! hyper-util's client keeps all hosts under one lock, and cannot send an HTTP/2 request to one
//! address with the authority of another, which a proxy must.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use compact_str::format_compact;
use http::{Request, Response, Uri, Version};
use liveway_policy::Text;
use liveway_policy::request::is_grpc;
use tokio::sync::Notify;

use super::connect::{Connector, SWEEP_INTERVAL, TimeLimit};
use super::endpoint::Endpoint;
use super::host::Host;
use crate::protocol::body::Body;
use crate::protocol::error::{CallError, CallErrorKind};

/// Hosts of each scheme whose connections are kept. Any further host gets a new connection for each request.
const HOSTS: usize = 65_536;

/// Idle connections are closed to relieve a shortage at most this often.
const RELIEF_INTERVAL: Duration = Duration::from_millis(250);

/// The hosts of one scheme, by authority and any server name.
type Hosts = rpds::HashTrieMap<Text, Arc<Host>, archery::ArcTK, foldhash::fast::RandomState>;

/// Clones share their connections.
#[derive(Clone)]
pub(crate) struct Pool(Arc<Shared>);

struct Shared {
    connector: Arc<Connector>,
    http: ArcSwap<Hosts>,
    https: ArcSwap<Hosts>,
    /// Notified when a connection cannot be made for lack of file descriptors or the like.
    shortage: Arc<Notify>,
}

impl Pool {
    /// Makes a pool, and starts the task that closes its idle connections for as long as it lives.
    pub(crate) fn start(connector: Connector) -> Self {
        let no_hosts = || ArcSwap::from_pointee(Hosts::new_with_hasher_and_ptr_kind(Default::default()));
        let shortage = Arc::new(Notify::new());
        let shared = Arc::new(Shared {
            connector: connector.start(),
            http: no_hosts(),
            https: no_hosts(),
            shortage: shortage.clone(),
        });

        let pool = Arc::downgrade(&shared);
        tokio::spawn(async move {
            tokio::select! {
                () = sweep(&pool) => {}
                () = relieve_shortages(&pool, &shortage) => {}
            }
        });
        Self(shared)
    }

    /// Sends a request to the host in its URL. If that is an instance, `endpoint` may name its certificate.
    pub(crate) async fn send(
        &self,
        request: Request<Body>,
        endpoint: Option<&Endpoint>,
        time_limit: TimeLimit,
    ) -> Result<Response<Body>, CallError> {
        let host = self.host(request.uri(), endpoint)?;
        host.was_used.store(true, Relaxed);
        let sent = if request.version() == Version::HTTP_2 || is_grpc(request.headers()) {
            Box::pin(host.send_http2(&self.0.connector, request, time_limit)).await
        } else {
            host.send_http1(&self.0.connector, request, time_limit).await
        };
        if sent.as_ref().is_err_and(CallError::is_shortage) {
            self.0.shortage.notify_one();
        }
        sent
    }

    fn host(&self, uri: &Uri, endpoint: Option<&Endpoint>) -> Result<Arc<Host>, CallError> {
        let (hosts, authority) = match (uri.scheme_str(), uri.authority()) {
            (Some("http"), Some(authority)) => (&self.0.http, authority.as_str()),
            (Some("https"), Some(authority)) => (&self.0.https, authority.as_str()),
            _ => {
                return Err(CallError::new(
                    CallErrorKind::Request,
                    "the URL must start with http:// or https://; give a tonic client `Governance::channel`",
                ));
            }
        };

        // A connection that was made for one name must not carry a request for another.
        let server_name = endpoint.and_then(|endpoint| endpoint.server_name_for(uri));
        let named_key = server_name.map(|name| format_compact!("{authority} {name}"));
        let key = named_key.as_deref().unwrap_or(authority);
        if let Some(host) = hosts.load().get(key) {
            return Ok(host.clone());
        }

        let host = Arc::new(Host::new(uri, server_name)?);
        let before = hosts.rcu(|hosts| {
            if hosts.size() < HOSTS && !hosts.contains_key(key) {
                Arc::new(hosts.insert(key.into(), host.clone()))
            } else {
                hosts.clone()
            }
        });
        // Another request may have added the host meanwhile.
        Ok(before.get(key).unwrap_or(&host).clone())
    }
}

/// Closes idle connections and forgets idle hosts, until the pool is gone.
async fn sweep(pool: &Weak<Shared>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let Some(pool) = pool.upgrade() else { return };

        for hosts in [&pool.http, &pool.https] {
            let mut unused = Vec::new();
            for (authority, host) in hosts.load().iter() {
                host.close_idle_connections();
                if !host.was_used.swap(false, Relaxed) {
                    unused.push(authority.clone());
                }
            }
            hosts.rcu(|hosts| {
                unused.iter().fold(Hosts::clone(hosts), |hosts, authority| hosts.remove(authority))
            });
        }
    }
}

/// Closes the idle connections of all hosts when one host cannot get a new one.
async fn relieve_shortages(pool: &Weak<Shared>, shortage: &Notify) {
    loop {
        shortage.notified().await;
        let Some(pool) = pool.upgrade() else { return };
        for hosts in [&pool.http, &pool.https] {
            for host in hosts.load().values() {
                host.free_descriptors();
            }
        }
        drop(pool);
        tokio::time::sleep(RELIEF_INTERVAL).await;
    }
}
