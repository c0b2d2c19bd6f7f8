//! Building client stacks at run time, with layers of other people between ours.

use std::sync::{Arc, Mutex};

use http::{Request, Response};
use liveway::{Body, ClientLayer};
use tower::buffer::Buffer;
use tower::limit::ConcurrencyLimit;
use tower::util::BoxCloneSyncService;
use tower::{BoxError, Layer, Service, ServiceExt, service_fn};
use tower_http::trace::TraceLayer;

pub(super) type Stack = BoxCloneSyncService<Request<Body>, Response<Body>, BoxError>;

pub(super) fn boxed<S, R>(service: S) -> Stack
where
    S: Service<Request<Body>, Response = Response<R>, Error: Into<BoxError>, Future: Send>,
    S: Clone + Send + Sync + 'static,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    Stack::new(service.map_response(|response: Response<R>| response.map(Body::new)).map_err(Into::into))
}

pub(super) fn under(layer: impl Into<ClientLayer>, inner: Stack) -> Stack {
    boxed(layer.into().layer(inner))
}

/// A layer that is not ours.
#[derive(Clone, Copy, Debug)]
pub(super) enum Foreign {
    Plain,
    Trace,
    ConcurrencyLimit,
    /// Calls the inner service from a task of its own.
    Buffer,
    /// A `service_fn` that holds the inner service.
    Closure,
}

impl Foreign {
    pub(super) const ALL: [Self; 5] =
        [Self::Plain, Self::Trace, Self::ConcurrencyLimit, Self::Buffer, Self::Closure];

    /// Whether its `poll_ready` asks the inner service.
    pub(super) fn passes_readiness_on(self) -> bool {
        !matches!(self, Self::Buffer | Self::Closure)
    }

    /// The layer around `inner`. It adds the host of each request that it sees to `hosts`.
    pub(super) fn around(self, inner: Stack, hosts: &Hosts) -> Stack {
        let hosts = hosts.clone();
        let inner = inner.map_request(move |request: Request<Body>| {
            hosts.0.lock().unwrap().push(request.uri().host().unwrap().to_owned());
            request
        });
        match self {
            Self::Plain => boxed(inner),
            Self::Trace => boxed(TraceLayer::new_for_http().layer(inner)),
            Self::ConcurrencyLimit => boxed(ConcurrencyLimit::new(inner, 4)),
            Self::Buffer => boxed(Buffer::new(inner, 4)),
            Self::Closure => boxed(service_fn(move |request| inner.clone().oneshot(request))),
        }
    }
}

/// The hosts that foreign layers have seen.
#[derive(Clone, Default)]
pub(super) struct Hosts(Arc<Mutex<Vec<String>>>);

impl Hosts {
    /// Those that were seen since this was last asked.
    pub(super) fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}
