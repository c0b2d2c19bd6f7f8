//! What follows a request from hop to hop.

#[cfg(feature = "opentelemetry")]
mod bridge;
mod current;

use std::borrow::Cow;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::BytesMut;
use liveway_policy::baggage;
use liveway_policy::keys::{Keys, is_routing_key};
use liveway_policy::request::is_token;
use tokio::time::Instant;

pub use self::current::Scoped;
pub(crate) use self::current::{Attached, for_call};
use crate::runtime::view::View;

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

#[derive(Clone, Default)]
pub(crate) struct ContextData {
    pub(crate) keys: Keys,
    pub(crate) deadline: Option<Instant>,
    /// Whether a server layer made it from a request, rather than the application from nothing.
    pub(crate) entered: bool,
    /// Whether its keys are kept from OpenTelemetry.
    pub(crate) unbridged: bool,
    /// In a gateway, the snapshot that the whole request uses.
    pub(crate) view: Option<Arc<View>>,
}

macro_rules! keys {
    ($($(#[$get:meta])* $field:ident, $(#[$set:meta])* $setter:ident;)*) => {$(
        $(#[$get])*
        pub fn $field(&self) -> Option<&str> {
            Some(self.data().keys.$field.as_str()).filter(|value| !value.is_empty())
        }

        $(#[$set])*
        #[must_use]
        pub fn $setter(self, $field: impl AsRef<str>) -> Self {
            self.edit(|carried| carried.keys.$field = $field.as_ref().into())
        }
    )*};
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

    keys! {
        /// The routing variable, `x-live-uid`.
        user,
        /// Sets the user. Put before the server layer in a request's extensions, it wins over the one found there.
        with_user;
        /// The lane, `x-lane-code`.
        lane,
        /// Sets the lane.
        with_lane;
        /// The lane space, `x-lane-space-id`.
        lane_space,
        /// Sets the lane space.
        with_lane_space;
        /// The live space, `x-live-space-id`.
        space,
        /// Sets the live space.
        with_space;
        /// The unit rule, `x-live-rule-id`.
        rule,
        /// Sets the unit rule.
        with_rule;
    }

    /// The name that the calling service gave, `x-service-consumer`.
    pub fn consumer(&self) -> Option<&str> {
        self.data().keys.get("x-service-consumer")
    }

    /// A baggage member or routing key, decoded.
    pub fn baggage(&self, key: &str) -> Option<Cow<'_, str>> {
        let keys = &self.data().keys;
        keys.get(key)
            .map(Cow::from)
            .or_else(|| Some(baggage::members(&keys.foreign).find(|member| member.key == key)?.decoded()))
    }

    /// Sets a baggage member or routing key. A key that is not an HTTP token is left out, as is
    /// what would take the baggage past 64 members or 8,192 bytes.
    #[must_use]
    pub fn with_baggage(self, key: &str, value: &str) -> Self {
        self.edit(|carried| match (is_token(key.as_bytes()), is_routing_key(key)) {
            (false, _) => {}
            (true, true) => carried.keys.set(key, value),
            (true, false) => {
                let inherited = std::mem::take(&mut carried.keys.foreign);
                add_member(&mut carried.keys, key, value, "");
                carried.keys.inherit_foreign(&inherited);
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
        self.edit(|carried| {
            carried.deadline = carried.deadline.into_iter().chain(Instant::now().checked_add(timeout)).min()
        })
    }

    /// For work that outlives the request.
    #[must_use]
    pub fn without_deadline(self) -> Self {
        self.edit(|carried| carried.deadline = None)
    }

    #[inline]
    pub(crate) fn of(carried: ContextData) -> Self {
        Self(Some(Arc::new(carried)))
    }

    #[inline]
    pub(crate) fn data(&self) -> &ContextData {
        static NOTHING: LazyLock<ContextData> = LazyLock::new(ContextData::default);
        self.0.as_deref().unwrap_or_else(|| &NOTHING)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn edit(mut self, edit: impl FnOnce(&mut ContextData)) -> Self {
        edit(Arc::make_mut(self.0.get_or_insert_default()));
        self
    }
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
