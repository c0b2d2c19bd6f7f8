//! What follows a request from hop to hop.

#[cfg(feature = "opentelemetry")]
mod bridge;
mod current;
pub(crate) mod lenient;
pub(crate) mod outside;
mod removed;
mod screen;

use std::borrow::Cow;
use std::sync::LazyLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::BytesMut;
use liveway_policy::baggage;
use liveway_policy::keys::{Keys, is_routing_key};
use liveway_policy::request::is_token;
use tokio::time::Instant;
// Unlike the standard one it has no weak count, so asking whether it is shared takes no atomic write.
use triomphe::Arc;

pub use self::current::Scoped;
pub(crate) use self::current::{Attached, with_otel_baggage};
use self::lenient::Fingerprint;
pub(crate) use self::removed::RemovedKeys;
pub(crate) use self::screen::BaggageScreen;

/// The user, lane, baggage and deadline of a request.
///
/// The server layer puts it in the request's extensions and makes it [current](Self::current) while
/// the handler and its response body run, so a call made there carries it without being told. It is
/// also an axum extractor. A spawned task has none until it is given one with [`scope`](Self::scope).
///
/// ```
/// # use liveway::Context;
/// # #[tokio::main] async fn main() {
/// let job = Context::new().with_user("alice").with_lane("beta").scope(async {
///     let task = Context::current().scope(async { Context::current().user().map(str::to_owned) });
///     tokio::spawn(task).await.unwrap()
/// });
/// assert_eq!(job.await.as_deref(), Some("alice"));
/// # }
/// ```
///
/// A call takes the context in its own request's extensions, if there is one, before the current one.
#[derive(Clone, Default)]
pub struct Context(Option<Arc<ContextData>>);

#[derive(Default)]
pub(crate) struct ContextData {
    pub(crate) keys: Keys,
    pub(crate) deadline: Option<Instant>,
    pub(crate) provenance: Provenance,
    /// Whether its keys are kept from OpenTelemetry.
    is_unbridged: bool,
    /// Set by an edge on a context that a layer outside it has read from the client's own headers.
    is_overruled: AtomicBool,
    /// Whether this process's guard has admitted the request as a write. The guard sets it after the context has
    /// been shared.
    is_write: AtomicBool,
    /// The span of the request that the context is from, once that span has started.
    #[cfg(feature = "opentelemetry")]
    pub(crate) request_span: std::sync::OnceLock<Box<opentelemetry::trace::SpanContext>>,
}

/// Who made a context.
#[derive(Clone, Default)]
pub(crate) enum Provenance {
    /// The application, from nothing.
    #[default]
    Application,
    /// A server layer that believes its caller.
    InnerRequest,
    /// An edge, which has `removed` these routing keys that the client sent as baggage.
    EdgeRequest { removed: Vec<Fingerprint> },
}

impl ContextData {
    /// The data of a request that a server layer has read.
    #[inline]
    pub(crate) fn of_request(provenance: Provenance, is_bridged: bool) -> Self {
        Self { provenance, is_unbridged: !is_bridged, ..Self::default() }
    }

    /// Keeps the earlier of its deadline and this one.
    #[inline]
    pub(crate) fn limit_to(&mut self, deadline: Option<Instant>) {
        self.deadline = self.deadline.into_iter().chain(deadline).min();
    }

    /// From now on, no call takes this context from a span that was made under it.
    pub(crate) fn overrule(&self) {
        self.is_overruled.store(true, Relaxed);
    }

    fn is_overruled(&self) -> bool {
        self.is_overruled.load(Relaxed)
    }
}

impl Clone for ContextData {
    fn clone(&self) -> Self {
        Self {
            keys: self.keys.clone(),
            deadline: self.deadline,
            provenance: self.provenance.clone(),
            is_unbridged: self.is_unbridged,
            is_overruled: self.is_overruled().into(),
            is_write: self.is_write.load(Relaxed).into(),
            #[cfg(feature = "opentelemetry")]
            request_span: self.request_span.clone(),
        }
    }
}

impl Context {
    /// A context with nothing in it.
    pub fn new() -> Self {
        Self::default()
    }

    /// The context of the request or [`scope`](Self::scope) that is running, or else an empty one.
    pub fn current() -> Self {
        current::get()
    }

    /// Makes this the current context whenever `future` runs.
    pub fn scope<F: Future>(self, future: F) -> Scoped<F> {
        Scoped::new(self, future)
    }

    /// The routing variable, `x-live-uid`.
    pub fn user(&self) -> Option<&str> {
        if_set(&self.data().keys.user)
    }

    /// Sets the user. Put before the server layer in a request's extensions, it wins over the one found there.
    #[must_use]
    pub fn with_user(self, user: impl AsRef<str>) -> Self {
        self.edit(|data| data.keys.user = user.as_ref().into())
    }

    /// The lane, `x-lane-code`.
    pub fn lane(&self) -> Option<&str> {
        if_set(&self.data().keys.lane)
    }

    /// Sets the lane.
    #[must_use]
    pub fn with_lane(self, lane: impl AsRef<str>) -> Self {
        self.edit(|data| data.keys.lane = lane.as_ref().into())
    }

    /// The lane space, `x-lane-space-id`.
    pub fn lane_space(&self) -> Option<&str> {
        if_set(&self.data().keys.lane_space)
    }

    /// Sets the lane space.
    #[must_use]
    pub fn with_lane_space(self, lane_space: impl AsRef<str>) -> Self {
        self.edit(|data| data.keys.lane_space = lane_space.as_ref().into())
    }

    /// The live space, `x-live-space-id`.
    pub fn space(&self) -> Option<&str> {
        if_set(&self.data().keys.space)
    }

    /// Sets the live space.
    #[must_use]
    pub fn with_space(self, space: impl AsRef<str>) -> Self {
        self.edit(|data| data.keys.space = space.as_ref().into())
    }

    /// The unit rule, `x-live-rule-id`.
    pub fn rule(&self) -> Option<&str> {
        if_set(&self.data().keys.rule)
    }

    /// Sets the unit rule.
    #[must_use]
    pub fn with_rule(self, rule: impl AsRef<str>) -> Self {
        self.edit(|data| data.keys.rule = rule.as_ref().into())
    }

    /// The name that the calling service gave, `x-service-consumer`.
    pub fn consumer(&self) -> Option<&str> {
        if_set(&self.data().keys.consumer)
    }

    /// A baggage member or routing key, decoded.
    pub fn baggage(&self, key: &str) -> Option<Cow<'_, str>> {
        let keys = &self.data().keys;
        if let Some(value) = keys.get(key) {
            return Some(value.into());
        }
        baggage::members(&keys.foreign).find(|member| member.key == key).map(|member| member.decoded())
    }

    /// Sets a baggage member or routing key. A key that is not an HTTP token is left out, as is
    /// what would take the baggage past 64 members or 8,192 bytes.
    #[must_use]
    pub fn with_baggage(self, key: &str, value: &str) -> Self {
        self.edit(|data| {
            if !is_token(key.as_bytes()) {
                return;
            }
            if is_routing_key(key) {
                data.keys.set(key, value);
            } else {
                let inherited = std::mem::take(&mut data.keys.foreign);
                add_member(&mut data.keys, key, value, "");
                data.keys.inherit_foreign(&inherited);
            }
        })
    }

    /// How long until the caller gives up.
    pub fn time_left(&self) -> Option<Duration> {
        self.data().deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()))
    }

    /// Gives calls at most this long from now. An earlier deadline stays.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        self.edit(|data| data.limit_to(Instant::now().checked_add(timeout)))
    }

    /// For work that outlives the request.
    #[must_use]
    pub fn without_deadline(self) -> Self {
        self.edit(|data| data.deadline = None)
    }

    #[inline]
    pub(crate) fn of(data: ContextData) -> Self {
        Self(Some(Arc::new(data)))
    }

    #[inline]
    pub(crate) fn data(&self) -> &ContextData {
        static NOTHING: LazyLock<ContextData> = LazyLock::new(ContextData::default);
        self.0.as_deref().unwrap_or_else(|| &NOTHING)
    }

    /// Whether this stands for no context at all. One that was made and has no keys is not empty.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Notes that the calls made with this context are parts of a write that this process is running.
    pub(crate) fn mark_as_write(&self) {
        if let Some(data) = &self.0 {
            data.is_write.store(true, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn is_of_write(&self) -> bool {
        self.data().is_write.load(Relaxed)
    }

    /// Whether a server layer has made it from a request, and not the application from nothing.
    #[inline]
    pub(crate) fn is_of_request(&self) -> bool {
        !matches!(self.data().provenance, Provenance::Application)
    }

    /// The data, to be changed. It is copied first if another context shares it.
    pub(crate) fn data_mut(&mut self) -> &mut ContextData {
        Arc::make_mut(self.0.get_or_insert_default())
    }

    pub(crate) fn edit(mut self, edit: impl FnOnce(&mut ContextData)) -> Self {
        edit(self.data_mut());
        self
    }
}

/// An empty key is an absent one.
fn if_set(key: &str) -> Option<&str> {
    (!key.is_empty()).then_some(key)
}

/// Adds a foreign member. Properties that break the grammar are left out.
fn add_member(keys: &mut Keys, key: &str, value: &str, properties: &str) {
    let mut member = BytesMut::from(format!("{key}=").as_str());
    baggage::encode(value, &mut member);
    let bare = String::from_utf8_lossy(&member);
    let full = format!("{bare};{properties}");
    let is_valid = !properties.is_empty()
        && baggage::members(&full).next().is_some_and(|own| own.text == full && own.is_well_formed());
    keys.add_foreign(if is_valid { &full } else { &bare });
}

impl std::fmt::Debug for Context {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Context")
            .field("user", &self.user())
            .field("lane", &self.lane())
            .finish_non_exhaustive()
    }
}

#[cfg(feature = "axum")]
impl<S: Sync> axum::extract::FromRequestParts<S> for Context {
    type Rejection = std::convert::Infallible;

    async fn from_request_parts(head: &mut http::request::Parts, _: &S) -> Result<Self, Self::Rejection> {
        Ok(head.extensions.get().cloned().unwrap_or_default())
    }
}
