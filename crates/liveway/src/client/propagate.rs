//! The routing keys of a call: reading those on its request, and writing all of them for each attempt.

use std::cell::RefCell;

use bytes::BytesMut;
use http::{HeaderMap, HeaderValue, Request};
use liveway_policy::Refusal;
use liveway_policy::keys::{self, Forms, Keys, Writer};
use liveway_policy::route::{Scope, outgoing};
use tower::Layer;

use super::call::Call;
use super::{ClientLayer, ClientService, Steps};
use crate::context::{BaggageScreen, Context};
use crate::protocol::body::Body;
use crate::runtime::settings::Settings;
use crate::runtime::view::View;

thread_local! {
    /// Only a cache: it holds encoded keys, and a block from which header values are cut.
    static WRITER: RefCell<Writer> = RefCell::default();
}

/// Writes the routing keys of a call's [`Context`] to plain headers and to `baggage`, with this service's
/// name as the consumer.
///
/// Only a service that the policy knows, and that is not `external`, gets them. A request to any other host
/// loses the routing keys that it has. The other client layers route by the keys and send none, so without this one the next service
/// does not learn the user or the lane. [`ContextLayer`](crate::layer::ContextLayer) reads them there.
///
/// ```
/// use liveway::{Body, Context, Document, Governance, layer::PropagateLayer};
/// use tower::{Layer, ServiceExt, service_fn};
/// # use http_body_util::BodyExt;
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let policy = "
/// instances: [{ service: stock, address: '10.0.0.7:9001' }]
/// ";
/// let governance = Governance::builder("shop").policy(Document::new("stock.yaml", policy)).build().await?;
/// let echo_user = service_fn(async |request: http::Request<Body>| {
///     let user = request.headers().get("x-live-uid").map(|user| user.as_bytes().to_vec());
///     http::Response::builder().body(Body::from(user.unwrap_or_default()))
/// });
/// let client = PropagateLayer::new(&governance).layer(echo_user);
///
/// for (url, sent) in [("http://stock/", "alice"), ("http://example.com/", "")] {
///     let request = http::Request::get(url).extension(Context::new().with_user("alice")).body(Body::empty())?;
///     assert_eq!(client.clone().oneshot(request).await?.collect().await?.to_bytes(), sent);
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct PropagateLayer(pub(crate) ClientLayer);

impl PropagateLayer {
    /// One layer with the steps of both: see [`ClientLayer::and`].
    pub fn and(self, other: impl Into<ClientLayer>) -> ClientLayer {
        self.0.and(other)
    }
}

impl From<PropagateLayer> for ClientLayer {
    fn from(layer: PropagateLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for PropagateLayer {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> ClientService<S> {
        self.0.layer(inner)
    }
}

/// Adds the routing keys and the baggage that are on a call's request to its context. They win over the
/// context's own, unless an outside client is their origin.
#[inline]
pub(super) fn read_keys(
    context: &mut Context,
    headers: &mut HeaderMap,
    settings: &Settings,
) -> Result<(), Refusal> {
    if !headers.keys().any(keys::is_carrier) {
        return Ok(());
    }
    if let Some(screen) = BaggageScreen::of(context, &settings.outside_keys) {
        screen.apply(headers);
    }
    context.data_mut().keys.read(headers, Forms::BOTH)
}

/// Puts the call's routing keys and baggage in place of whatever the request has.
#[inline]
pub(super) fn write_keys(call: &Call<'_>, request: &mut Request<Body>) -> Result<(), Refusal> {
    if !call.steps.contains(Steps::PROPAGATE) || call.is_external() {
        return Ok(());
    }
    let settings = call.settings();
    let snapshot = &call.view.snapshot;
    let headers = request.headers_mut();
    if !headers.is_empty() {
        keys::strip(headers, "");
    }
    let keys = outgoing(&snapshot.policy, &snapshot.here, call.keys(), call.scope);
    WRITER.with_borrow_mut(|writer| writer.write(&keys, headers, settings.forms))?;
    if call.context.is_of_write() || !call.keys().enclosing_writes.is_empty() {
        write_enclosing_writes(call, headers);
    }

    if let Some(screen) = BaggageScreen::for_attempt(&call.context, &settings.outside_keys, headers) {
        request.extensions_mut().insert(screen);
    }
    Ok(())
}

/// Tells the instance in which units a write waits for this call. A shift lets such calls finish.
fn write_enclosing_writes(call: &Call<'_>, headers: &mut HeaderMap) {
    let keys = call.keys();
    let own_unit = call.view.own_unit().map_or("", |unit| &unit.code);
    let adds_own_unit = call.context.is_of_write() && !keys.is_in_write_of(own_unit);

    let units = [keys.enclosing_writes.as_str(), if adds_own_unit { own_unit } else { "" }];
    let value = header_value(|out| {
        for unit in units.into_iter().filter(|unit| !unit.is_empty()) {
            if !out.is_empty() {
                out.extend_from_slice(b",");
            }
            out.extend_from_slice(unit.as_bytes());
        }
    });
    if let Some(value) = value {
        // A header map that is full goes without.
        let _ = headers.try_insert(&keys::ENCLOSING_WRITES, value);
    }
}

/// Removes the headers that [`write_keys`] wrote for `context`, unless a layer has changed them since. They
/// would otherwise pass for the application's own, and win over a context that such a layer has given.
#[cold]
pub(super) fn withdraw_keys(context: &Context, headers: &mut HeaderMap, view: &View) {
    let snapshot = &view.snapshot;
    let keys = &context.data().keys;
    let keys =
        outgoing(&snapshot.policy, &snapshot.here, keys, Scope::of(&snapshot.policy, &snapshot.here, keys));
    let mut written = HeaderMap::new();
    let _ = WRITER.with_borrow_mut(|writer| writer.write(&keys, &mut written, view.settings.forms));

    for (name, value) in &written {
        if headers.get_all(name).iter().eq([value]) {
            headers.remove(name);
        }
    }
}

/// Removes the routing keys from a request to a host that is no known service, even those that a propagator
/// has added. Its other baggage stays.
pub(super) fn remove_keys(headers: &mut HeaderMap) {
    if headers.keys().any(keys::is_carrier) {
        let mut kept = Keys::default();
        // Baggage that is too long to be read is dropped whole.
        let _ = kept.read(headers, Forms::NEITHER);
        keys::strip(headers, &kept.foreign);
    }
}

/// A header value with what `write` writes. It shares its allocation with the routing keys.
#[inline]
pub(super) fn header_value(write: impl FnOnce(&mut BytesMut)) -> Option<HeaderValue> {
    WRITER.with_borrow_mut(|writer| writer.value(write))
}
