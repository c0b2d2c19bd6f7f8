//! Sending each user's calls to that user's unit and cell.
//!
//! The decision itself is `liveway_policy::route`'s, and is asked for when the instance is picked.

use std::mem::take;
use std::sync::atomic::Ordering::Relaxed;

use http::Request;
use http::header::CONTENT_TYPE;
use http_body::Body as _;
use liveway_policy::property::BodyPath;
use liveway_policy::request::header_text;
use liveway_policy::space::Standing;
use liveway_policy::{Reason, Text};
use tower::Layer;

use super::attempt::Attempt;
use super::call::Call;
use super::{ClientLayer, ClientService, Steps};
use crate::protocol::body::{Body, Peeked};
use crate::protocol::descriptors::{Direction, PREFIX_LENGTH, framed_length};

/// Keeps a call to the instances of the unit and the cell that the service's `livePolicy` and the unit rule
/// choose.
///
/// A unit is a region that owns some users' data. Under `unitPolicy: UNIT` a call goes to its user's unit or
/// nowhere, whereas [`LaneLayer`](crate::layer::LaneLayer) falls back to another lane. The service's
/// [`UnitGuardLayer`](crate::layer::UnitGuardLayer) checks that the call came to the right unit.
///
/// ```
/// use liveway::{Body, Context, Document, Governance, layer::UnitLayer};
/// use tower::{Layer, ServiceExt, service_fn};
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let policy = "
/// - spec:
///     id: shop
///     units: [{ code: east, type: CENTER }, { code: west }]
///     unitRules:
///       - id: users
///         variableFunction: BKDRHash
///         modulo: 10000
///         units:
///           - { code: east, ranges: [{ from: 0, to: 5000 }] }     # alice's slot is 3040
///           - { code: west, ranges: [{ from: 5000, to: 10000 }] } # bob's is 7717
/// - name: stock
///   groups: [{ defaultGroup: true, servicePolicy: { livePolicy: { unitPolicy: UNIT } } }]
/// - instances:
///     - { service: stock, address: 'east-1:80', unit: east }
///     - { service: stock, address: 'west-1:80', unit: west }
/// ";
/// let governance = Governance::builder("shop").policy(Document::new("shop.yaml", policy)).build().await?;
/// let network = service_fn(async |_| http::Response::builder().body(Body::empty()));
/// let client = UnitLayer::new(&governance).layer(network);
///
/// for (user, address) in [("alice", "east-1:80"), ("bob", "west-1:80")] {
///     let request = http::Request::get("http://stock/").extension(Context::new().with_user(user));
///     let response = client.clone().oneshot(request.body(Body::empty())?).await?;
///     assert_eq!(response.extensions().get::<liveway::Endpoint>().unwrap().address(), address);
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct UnitLayer(pub(crate) ClientLayer);

impl UnitLayer {
    /// One layer with the steps of both: see [`ClientLayer::and`].
    pub fn and(self, other: impl Into<ClientLayer>) -> ClientLayer {
        self.0.and(other)
    }
}

impl From<UnitLayer> for ClientLayer {
    fn from(layer: UnitLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for UnitLayer {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> ClientService<S> {
        self.0.layer(inner)
    }
}

/// Reads the user from a JSON body or from the first gRPC message, by the policy's `variableExpression`.
///
/// `None` if the body is neither, so that the call keeps the user that it has. If the expression finds
/// nothing in a body that can be read, the user is empty.
pub(super) async fn find_user(
    call: &Call<'_>,
    expression: &BodyPath,
    request: &mut Request<Body>,
) -> Result<Option<Text>, Reason> {
    if !has_readable_body(call, request) {
        return Ok(None);
    }

    let settings = call.settings();
    let mut peeked = Peeked::new(take(request.body_mut()));
    let reading = read_message(&mut peeked, call.is_grpc, settings.body_limit);
    let length = call.within_deadline(reading).await.ok_or(Reason::DeadlineExceeded)?;
    if length > settings.body_limit {
        return Err(Reason::BodyTooLarge);
    }

    let message = if call.is_grpc {
        settings.descriptors.decode(request.uri().path(), Direction::Request, &peeked.data())
    } else {
        serde_json::from_slice(&peeked.data()).ok()
    };
    *request.body_mut() = peeked.into_body();
    Ok(message.map(|message| Text::new(expression.find(&message).unwrap_or_default())))
}

fn has_readable_body(call: &Call<'_>, request: &Request<Body>) -> bool {
    if request.body().is_end_stream() {
        return false;
    }
    if call.is_grpc {
        return call.settings().descriptors.reads(request.uri().path(), Direction::Request);
    }
    request
        .headers()
        .get(CONTENT_TYPE)
        .is_none_or(|kind| header_text(kind).to_ascii_lowercase().contains("json"))
}

/// Reads a whole body or a first gRPC message, and returns its length. It stops early if that is over `limit`.
async fn read_message(peeked: &mut Peeked, is_grpc: bool, limit: usize) -> usize {
    if !is_grpc {
        peeked.fill(limit).await;
        return peeked.data().len();
    }

    // `fill` reads until it has more than it is asked for.
    peeked.fill(PREFIX_LENGTH - 1).await;
    let length = framed_length(&peeked.data()).unwrap_or(PREFIX_LENGTH);
    if length <= limit {
        peeked.fill(length - 1).await;
    }
    length
}

/// Counts an attempt that leaves this process's unit.
#[inline]
pub(super) fn count_crossing(attempt: &Attempt<'_>, member: usize) {
    let call = attempt.call;
    let pool = &call.target.pool;
    if attempt.has_yet_to_take(Steps::UNIT)
        && let Standing::In { unit, .. } = pool.buckets[pool.members[member].bucket].standing
        && call.view.snapshot.here.unit().is_some_and(|own| own != unit)
    {
        call.target.state.traffic.cross_unit.fetch_add(1, Relaxed);
    }
}
