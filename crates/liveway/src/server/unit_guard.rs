//! Refusing the requests that this process's unit or cell must not serve.

use std::sync::atomic::Ordering::SeqCst;

use liveway_policy::request::Request;
use liveway_policy::route::guard;
use liveway_policy::service::Governed;
use liveway_policy::{Reason, Refusal};
use tower::Layer;

use super::admission::Admission;
use super::{ServerLayer, ServerService, Steps};
use crate::clock::NEVER;
use crate::protocol::unserved::Unserved;
use crate::runtime::settings::Settings;
use crate::runtime::store::Store;
use crate::runtime::view::View;

/// Refuses a request that another unit or cell must serve, with 416 or `OUT_OF_RANGE`. It also refuses
/// what the access mode of this unit or cell forbids.
///
/// A caller's [`UnitLayer`](crate::layer::UnitLayer) sends each user to the right unit. This layer checks
/// that it did, so that a caller with an old policy cannot make two units write for one user. Put it
/// inside any layer that makes requests wait: `liveway shift` waits for the writes that it has admitted.
///
/// ```
/// use liveway::{Document, Governance, Location, layer::UnitGuardLayer};
/// # use tower::ServiceExt;
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let policy = "
/// spec:
///   id: shop
///   units: [{ code: east, type: CENTER }, { code: west }]
///   unitRules:
///     - id: users
///       variableFunction: BKDRHash
///       modulo: 10000
///       units:
///         - { code: east, ranges: [{ from: 0, to: 5000 }] }     # alice's slot is 3040
///         - { code: west, ranges: [{ from: 5000, to: 10000 }] } # bob's is 7717
/// ---
/// name: orders
/// groups: [{ defaultGroup: true, servicePolicy: { livePolicy: { unitPolicy: UNIT } } }]
/// ";
/// let in_east = Governance::builder("orders").location(Location::new().unit("east"));
/// let governance = in_east.policy(Document::new("shop.yaml", policy)).build().await?;
/// let app = axum::Router::new().fallback(async || "hello").layer(UnitGuardLayer::new(&governance));
///
/// for (user, status) in [("alice", 200), ("bob", 416)] {
///     let request = http::Request::get("/").header("x-live-uid", user).body(String::new())?;
///     assert_eq!(app.clone().oneshot(request).await?.status(), status);
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct UnitGuardLayer(pub(crate) ServerLayer);

impl UnitGuardLayer {
    /// One layer with the steps of both: see [`ServerLayer::and`].
    pub fn and(self, other: impl Into<ServerLayer>) -> ServerLayer {
        self.0.and(other)
    }
}

impl From<UnitGuardLayer> for ServerLayer {
    fn from(layer: UnitGuardLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for UnitGuardLayer {
    type Service = ServerService<S>;

    fn layer(&self, inner: S) -> ServerService<S> {
        self.0.layer(inner)
    }
}

#[inline]
pub(super) fn check(
    admission: &mut Admission,
    governed: Governed<'_, '_>,
    request: &Request<'_>,
    view: &View,
    store: &Store,
) -> Result<(), Refusal> {
    let is_guarded = admission.steps.contains(Steps::UNIT_GUARD)
        || governed.write && admission.steps.contains(Steps::WRITE_GUARD);
    if !is_guarded {
        return Ok(());
    }
    judge(admission, governed, request, view, store)
}

/// A write counts towards its policy's epoch, so that a shift can wait for it. If that epoch has ended
/// since the request arrived, the policy that is now in force decides.
#[inline]
fn judge(
    admission: &mut Admission,
    governed: Governed<'_, '_>,
    request: &Request<'_>,
    view: &View,
    store: &Store,
) -> Result<(), Refusal> {
    if governed.write {
        admission.hold.write = view.write_epoch.begin_write(&admission.context);
        if admission.hold.write.is_none() {
            let current = store.view.load_full();
            admission.later_view = Some(current.clone());
            let service = &current.provided(request).service;
            let governed =
                service.govern(service.group(current.snapshot.here.group()), request, admission.is_grpc);
            return judge(admission, governed, request, &current, store);
        }
        if is_fenced(&view.settings) {
            return Err(Reason::Fenced.into());
        }
    }

    let snapshot = &view.snapshot;
    let keys = &admission.context.data().keys;
    guard(&snapshot.policy, &snapshot.here, governed.effective, keys, governed.write)
        .inspect_err(|refusal| admission.unserved = unserved(refusal.reason(), view))?;
    if governed.write {
        admission.context.mark_as_write();
    }
    Ok(())
}

/// What the caller is told beside a refusal, if a shift may be its cause.
#[cold]
fn unserved(reason: Reason, view: &View) -> Option<Unserved> {
    let is_stopped = view.own_unit().is_some_and(|unit| unit.stop.is_some());
    match reason {
        Reason::UnitUnavailable | Reason::UnitClosed if is_stopped => Some(Unserved::DuringShift),
        Reason::WrongUnit if view.is_near_shift() => Some(Unserved::DuringShift),
        Reason::WrongUnit => Some(Unserved::WrongUnit),
        _ => None,
    }
}

/// Whether this process can no longer be sure that its policy is the current one.
fn is_fenced(settings: &Settings) -> bool {
    let fenced_at = settings.fenced_at.load(SeqCst);
    fenced_at != NEVER && settings.clock.now() >= fenced_at
}
