//! A line of JSON for each request, with where it went and why it failed.

use std::fmt;
use std::io::{self, Write};
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, Response};
use pin_project_lite::pin_project;
use tower::{BoxError, Layer, Service};

use crate::governance::Governance;
use crate::protocol::body::{Body, Foreign, Polled, observe, pass_hints};
use crate::protocol::error::CallError;
use crate::server::{connection, policy_request};
use crate::telemetry::access_log::{Destination, LogEntry, LogFile, LogHandle, LogWriter};
use crate::telemetry::trace::has_tracer;

/// Writes a line of JSON for each request, when its response has ended or it is cancelled.
///
/// Put it around the [server layer](Governance::server_layer) or the gateway, so that it logs their refusals too.
/// Unlike tower-http's `TraceLayer`, it knows the request's lane, and which instance a gateway sent it to.
///
/// A thread of its own does the writing. If that falls 4 MiB behind, or the disk is full, lines are dropped and
/// counted in `liveway_access_log_dropped_lines_total`. No request ever waits for it.
///
/// ```
/// use liveway::access_log::AccessLogLayer;
/// # use tower::ServiceExt;
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// # let governance = liveway::Governance::builder("storefront").build().await?;
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("access.log");
/// let log = AccessLogLayer::to_file(&governance, &path)?;
/// let app = axum::Router::new().fallback(async || "hello").layer(governance.server_layer()).layer(log.clone());
/// app.oneshot(http::Request::get("/cart?user=alice").body(String::new())?).await?;
///
/// // Before the process exits:
/// log.flush(std::time::Duration::from_secs(5));
/// assert!(std::fs::read_to_string(path)?.contains(r#""path":"/cart","status":200"#));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct AccessLogLayer {
    writer: Arc<LogWriter>,
}

impl AccessLogLayer {
    /// Appends to a file, which is created if there is none.
    ///
    /// The file may be truncated. If it is renamed or deleted, the next line goes to a new one.
    pub fn to_file(governance: &Governance, path: impl AsRef<Path>) -> io::Result<Self> {
        Self::new(governance, Destination::File(LogFile::open(path.as_ref())?))
    }

    /// Writes to anything else, such as [`std::io::stdout`]. It fails only if no thread can be started.
    pub fn to_writer(governance: &Governance, writer: impl Write + Send + 'static) -> io::Result<Self> {
        Self::new(governance, Destination::Writer(Box::new(writer)))
    }

    /// Blocks the thread until the lines so far have been written or dropped. False if `timeout` passes first.
    pub fn flush(&self, timeout: Duration) -> bool {
        self.writer.flush(timeout)
    }

    fn new(governance: &Governance, destination: Destination) -> io::Result<Self> {
        let view = governance.0.runtime.store.view.load();
        Ok(Self { writer: Arc::new(LogWriter::start(destination, &view.settings)?) })
    }
}

impl<S> Layer<S> for AccessLogLayer {
    type Service = AccessLogService<S>;

    fn layer(&self, inner: S) -> AccessLogService<S> {
        AccessLogService { layer: self.clone(), inner }
    }
}

impl fmt::Debug for AccessLogLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AccessLogLayer").finish_non_exhaustive()
    }
}

/// The service that an [`AccessLogLayer`] makes. Its inner service gets a [`Body`], whose bytes are counted.
#[derive(Clone, Debug)]
pub struct AccessLogService<S> {
    layer: AccessLogLayer,
    inner: S,
}

impl<S> AccessLogService<S> {
    /// The inner service.
    pub fn get_ref(&self) -> &S {
        &self.inner
    }

    /// The inner service, to be changed.
    pub fn get_mut(&mut self) -> &mut S {
        &mut self.inner
    }

    /// The inner service, without the layer.
    pub fn into_inner(self) -> S {
        self.inner
    }
}

impl<S, B, R> Service<Request<B>> for AccessLogService<S>
where
    S: Service<Request<Body>, Response = Response<R>>,
    B: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = AccessLogFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        let settings = self.layer.writer.settings();
        let entry =
            LogEntry::new(&self.layer.writer, &policy_request(&request, &connection(&request, settings)));
        // If the server layer is further out, the request has its context and its span already.
        if let Some(context) = request.extensions().get() {
            entry.note_request(request.headers(), context, has_tracer(settings, settings.clock.now()));
        }

        let is_head = request.method() == Method::HEAD;
        request.extensions_mut().insert(LogHandle::to(&entry));
        let request = request
            .map(|inner| Body::new(CountedBody { inner: Foreign { inner }, log: LogHandle::to(&entry) }));
        AccessLogFuture { inner: self.inner.call(request), entry: Some(entry), is_head }
    }
}

#[cfg(feature = "tonic")]
impl<S: tonic::server::NamedService> tonic::server::NamedService for AccessLogService<S> {
    const NAME: &'static str = S::NAME;
}

pin_project! {
    /// The future of an [`AccessLogService`].
    pub struct AccessLogFuture<F> {
        #[pin]
        inner: F,
        // It moves into the response's body.
        entry: Option<Arc<LogEntry>>,
        is_head: bool,
    }
}

impl<F, R, E> Future for AccessLogFuture<F>
where
    F: Future<Output = Result<Response<R>, E>>,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    type Output = Result<Response<Body>, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let mut answer = ready!(this.inner.poll(cx)).map(|response| response.map(Body::new));

        if let Some(entry) = this.entry.take() {
            match &mut answer {
                Ok(response) => {
                    entry.note_response(response);
                    observe(response, *this.is_head, entry);
                }
                Err(_) => entry.note_error("the service returned an error"),
            }
        }
        Poll::Ready(answer)
    }
}

impl<F> fmt::Debug for AccessLogFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AccessLogFuture").finish_non_exhaustive()
    }
}

pin_project! {
    /// A request's body, whose bytes are added to its line as they are read.
    struct CountedBody<B> {
        #[pin]
        inner: Foreign<B>,
        log: LogHandle,
    }
}

impl<B: http_body::Body<Error: Into<BoxError>>> http_body::Body for CountedBody<B> {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.project();
        let polled = ready!(this.inner.poll_frame(cx));
        if let Some(Ok(frame)) = &polled
            && let Some(data) = frame.data_ref()
            && let Some(entry) = this.log.entry()
        {
            entry.add_received(data.len() as u64);
        }
        Poll::Ready(polled)
    }

    pass_hints!(inner);
}
