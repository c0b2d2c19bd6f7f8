//! What the access log knows of a request that is running. The layers that the request passes add to it.

use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use http::{HeaderMap, Request, Response};
use liveway_policy::request::{Request as PolicyRequest, field, header_text};
use liveway_policy::{Instance, Location, Refusal, Text};
use parking_lot::Mutex;

use super::line::{Line, shortened};
use super::queue::LogWriter;
use crate::clock::Nanos;
use crate::context::Context;
use crate::protocol::body::{BodyEnd, BodyObserver};
use crate::protocol::head::{REQUEST_ID, without_user};
use crate::protocol::{grpc, reply};
use crate::runtime::settings::Settings;
use crate::telemetry::trace::TraceContext;

/// One request's line. It is written when the entry is dropped, however the request has ended.
pub(crate) struct LogEntry {
    writer: Arc<LogWriter>,
    started_at: Nanos,
    line: Mutex<Line>,
}

/// In a request's extensions, a weak reference to its entry. Keeping it does not delay the line.
#[derive(Clone)]
pub(crate) struct LogHandle(Weak<LogEntry>);

impl LogHandle {
    pub(crate) fn to(entry: &Arc<LogEntry>) -> Self {
        Self(Arc::downgrade(entry))
    }

    /// `None` once the line has been written.
    pub(crate) fn entry(&self) -> Option<Arc<LogEntry>> {
        self.0.upgrade()
    }
}

impl LogEntry {
    /// The entry of a request that arrives now. Unless a proxy says otherwise, this process serves it.
    pub(crate) fn new(writer: &Arc<LogWriter>, request: &PolicyRequest<'_>) -> Arc<Self> {
        let settings = writer.settings();
        let host = without_user(request.authority());

        let mut line = Line {
            time: Some(SystemTime::now()),
            method: shortened(request.method.as_str()),
            host: (!host.is_empty()).then(|| shortened(host)),
            path: shortened(request.uri.path()),
            client_ip: request.connection.client,
            service: Some(settings.name.clone()),
            request_id: request_id(request.headers),
            trace_id: trace_id_in_traceparent(request.headers),
            ..Line::default()
        };
        set_location(&mut line, &settings.location);
        Arc::new(Self { writer: writer.clone(), started_at: settings.clock.now(), line: Mutex::new(line) })
    }

    /// The entry of a request, if an access log further out has made one.
    #[inline]
    pub(crate) fn of<B>(request: &Request<B>, settings: &Settings) -> Option<Arc<Self>> {
        if !settings.counters.access_log.is_in_use() {
            return None;
        }
        request.extensions().get().and_then(LogHandle::entry)
    }

    /// Notes what the server layer has found: the lane, the request id, and the active span's trace if it `is_traced`.
    pub(crate) fn note_request(&self, headers: &HeaderMap, context: &Context, is_traced: bool) {
        let line = &mut *self.line.lock();
        if let Some(lane) = context.lane() {
            line.lane = Some(shortened(lane));
        }
        // A gateway may have replaced the client's id.
        if let Some(id) = request_id(headers) {
            line.request_id = Some(id);
        }
        if is_traced && let Some(trace_id) = TraceContext::current().trace_id() {
            line.trace_id = Some(trace_id.into());
        }
    }

    /// Notes that a proxy is to send the request on, to `service` if it has found one.
    #[cfg(feature = "gateway")]
    pub(crate) fn note_service(&self, service: Option<&Text>) {
        let line = &mut *self.line.lock();
        line.service = service.map(|service| shortened(service));
        line.unit = None;
        line.cell = None;
    }

    /// Notes that the request is sent to the gateway of another unit.
    #[cfg(feature = "gateway")]
    pub(crate) fn note_forward(&self, unit: &str, address: &str) {
        let line = &mut *self.line.lock();
        line.unit = Some(unit.into());
        line.instance = Some(address.into());
        line.attempts += 1;
    }

    pub(crate) fn note_attempt(&self, instance: &Instance) {
        self.note_instance(instance.address(), instance.location());
        self.line.lock().attempts += 1;
    }

    pub(crate) fn note_instance(&self, address: &str, location: &Location) {
        let line = &mut *self.line.lock();
        line.instance = Some(address.into());
        set_location(line, location);
    }

    pub(crate) fn note_error(&self, cause: &str) {
        self.line.lock().error = Some(shortened(cause));
    }

    #[cfg(feature = "gateway")]
    pub(crate) fn clear_error(&self) {
        self.line.lock().error = None;
    }

    pub(crate) fn note_response<B>(&self, response: &Response<B>) {
        let line = &mut *self.line.lock();
        line.status = Some(response.status().as_u16());
        line.grpc_status = grpc::status(response.headers());
        line.refusal = reply::reason_for(response).map(|reason| reason.as_str());
        line.refusal_text =
            response.extensions().get::<Refusal>().map(|refusal| shortened(&refusal.to_string()));
        if line.request_id.is_none() {
            line.request_id = request_id(response.headers());
        }
    }

    pub(crate) fn add_received(&self, bytes: u64) {
        self.line.lock().bytes_received += bytes;
    }

    pub(crate) fn add_sent(&self, bytes: u64) {
        self.line.lock().bytes_sent += bytes;
    }
}

/// Counts the bytes of the response's body, and notes how it ends.
impl BodyObserver for Arc<LogEntry> {
    fn data(&mut self, bytes: u64) {
        self.add_sent(bytes);
    }

    fn end(self, end: BodyEnd<'_>) {
        match end {
            BodyEnd::Whole { trailers: Some(trailers) } => {
                let line = &mut *self.line.lock();
                line.grpc_status = grpc::status(trailers).or(line.grpc_status);
                line.refusal = line.refusal.or(reply::stated_reason(trailers).map(|reason| reason.as_str()));
            }
            BodyEnd::Whole { trailers: None } => {}
            BodyEnd::Failed(error) => self.note_error(&error.with_causes()),
            BodyEnd::Abandoned => self.note_error("cancelled before the response ended"),
        }
    }
}

impl Drop for LogEntry {
    fn drop(&mut self) {
        let line = self.line.get_mut();
        line.duration =
            Duration::from_nanos(self.writer.settings().clock.now().saturating_sub(self.started_at));
        if line.status.is_none() && line.error.is_none() {
            let cause = if std::thread::panicking() {
                "the handler panicked"
            } else {
                "cancelled before the response began"
            };
            line.error = Some(Text::const_new(cause));
        }
        self.writer.push(&line.to_json());
    }
}

fn set_location(line: &mut Line, location: &Location) {
    line.unit = location.get("unit").map(Text::from);
    line.cell = location.get("cell").map(Text::from);
}

fn request_id(headers: &HeaderMap) -> Option<Text> {
    field(headers, &REQUEST_ID).filter(|id| !id.is_empty()).map(|id| shortened(&header_text(id)))
}

/// The trace that a `traceparent` names, for a process that has no tracer to read it.
fn trace_id_in_traceparent(headers: &HeaderMap) -> Option<Text> {
    const DIGITS: usize = 32;

    let id = headers.get("traceparent")?.to_str().ok()?.split('-').nth(1)?;
    let is_hexadecimal =
        id.len() == DIGITS && id.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
    let is_zero = id.bytes().all(|digit| digit == b'0');
    (is_hexadecimal && !is_zero).then(|| id.into())
}
