//! From all of a service's instances to the one that an attempt goes to.

mod backups;
mod choose;
mod sticky;

use http::Request;
use liveway_policy::Reason;
use liveway_policy::pool::Pass;
use liveway_policy::service::Sticky;
use tower::Layer;

pub(super) use self::choose::Choice;
use self::choose::choose;
use self::sticky::Stickiness;
use super::attempt::{Attempt, Pick, Plan};
use super::call::Call;
use super::failure::AttemptFailure;
use super::{ClientLayer, ClientService, Steps};
use crate::protocol::body::Body;

/// How often instances' breakers may turn one attempt away before it is refused.
const PICKS: usize = 16;

/// Picks one instance by the `loadBalancePolicy` of the service called: at random, in turn, by load, or the
/// same one for each user.
///
/// [`UnitLayer`](crate::layer::UnitLayer), [`TagRouteLayer`](crate::layer::TagRouteLayer) and
/// [`LaneLayer`](crate::layer::LaneLayer) say which instances may serve a call, and this layer chooses among
/// those. A stack without it draws one of them by weight.
///
/// ```
/// use liveway::{Body, Document, Governance, layer::BalanceLayer};
/// use tower::{Layer, ServiceExt, service_fn};
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let policy = "
/// - name: stock
///   groups: [{ defaultGroup: true, servicePolicy: { loadBalancePolicy: { policyType: ROUND_ROBIN } } }]
/// - instances: [{ service: stock, address: 'a:80' }, { service: stock, address: 'b:80' }]
/// ";
/// let governance = Governance::builder("shop").policy(Document::new("stock.yaml", policy)).build().await?;
/// let network = service_fn(async |_| http::Response::builder().body(Body::empty()));
/// let client = BalanceLayer::new(&governance).layer(network);
///
/// let mut called = Vec::new();
/// for _ in 0..6 {
///     let response = client.clone().oneshot(http::Request::get("http://stock/").body(Body::empty())?).await?;
///     called.push(response.extensions().get::<liveway::Endpoint>().unwrap().address().to_owned());
/// }
/// assert!(called.windows(2).all(|pair| pair[0] != pair[1]));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct BalanceLayer(pub(crate) ClientLayer);

impl BalanceLayer {
    /// One layer with the steps of both: see [`ClientLayer::and`].
    pub fn and(self, other: impl Into<ClientLayer>) -> ClientLayer {
        self.0.and(other)
    }
}

impl From<BalanceLayer> for ClientLayer {
    fn from(layer: BalanceLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for BalanceLayer {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> ClientService<S> {
        self.0.layer(inner)
    }
}

/// Gives the attempt its instance, with that instance's breaker tickets.
///
/// `None` if the service is external, or if it has no instances and the stack neither routes nor balances. The
/// request then goes to the host in its URL.
#[inline]
pub(super) fn pick(
    attempt: &mut Attempt<'_>,
    request: &Request<Body>,
) -> Result<Option<Choice>, Box<AttemptFailure>> {
    let call = attempt.call;
    let now = attempt.now;
    if call.target.pool.members.is_empty() && (call.is_external() || !call.steps.intersects(Steps::ROUTING)) {
        attempt.reserve().begin(None, now);
        return Ok(None);
    }

    let mut turned_away = Vec::new();
    for _ in 0..PICKS {
        let choice = choose(attempt, request, call.steps, &turned_away)
            .map_err(|refusal| AttemptFailure::refused(call, refusal))?;

        // If an instance comes round again or is the only one allowed, its ramp-up must not refuse the call.
        let has_come_again = turned_away.contains(&choice.member);
        let ignores_ramp_up = has_come_again || is_fixed(call, request);
        let reservation = attempt.reserve();
        let is_admitted = match choice.group_size {
            Some(group_size) => {
                reservation.pass_instance_breakers(choice.member, group_size, ignores_ramp_up, now).is_ok()
            }
            None => true,
        };
        if is_admitted {
            reservation.begin(Some(choice.member), now);
            attempt.member = Some(choice.member);
            if let Some(pick) = &attempt.plan.pick {
                *pick.lock() = Some(Pick { member: choice.member, steps: call.steps });
            }
            return Ok(Some(choice));
        }
        if !has_come_again {
            turned_away.push(choice.member);
        }
    }
    Err(AttemptFailure::refused(call, Reason::NoInstance))
}

/// Has the attempt prefer the instance that the whole stack would pick.
///
/// A layer does this while a layer of ours may be hidden inside it. Whatever steps that one adds, they can
/// then most likely keep the instance that the layers between have seen.
#[cold]
pub(super) fn prefer_as_whole_stack(attempt: &mut Attempt<'_>, request: &Request<Body>) {
    let call = attempt.call;
    // Under FIXED a choice may use up the one failure by which a caller learns that its instance is gone.
    if attempt.plan.preferred.is_some() || call.steps.contains(Steps::ROUTING) || is_fixed(call, request) {
        return;
    }
    attempt.plan.preferred = choose(attempt, request, Steps::all(), &[]).ok().map(|choice| choice.member);
}

/// The instance that a retry of `failed` would go to if it avoided these members while there are others.
///
/// `None` if the retry has no choice: under FIXED it goes to the same instance.
#[cold]
pub(super) fn next_member(failed: &Attempt<'_>, request: &Request<Body>, avoided: &[usize]) -> Option<usize> {
    let call = failed.call;
    let member = failed.member?;
    let has_backup_to_return_to = call.target.pool.has_backups
        && Stickiness::of(call, request).is_some_and(|sticky| sticky.is_bound_elsewhere(call, member));
    if is_fixed(call, request) && !has_backup_to_return_to {
        return None;
    }
    let retry = Attempt::new(call, Plan { tried: avoided.to_vec(), ..Plan::default() }, failed.now);
    choose(&retry, request, failed.picking_steps, &[]).ok().map(|choice| choice.member)
}

/// An instance for a hedge of the attempt that went to `first`: one of its peers that is fine, and has not been `tried`.
///
/// A call that sticks has none, since its instance holds something that the others lack.
pub(super) fn member_for_hedge(
    call: &Call<'_>,
    request: &Request<Body>,
    first: Pick,
    tried: &[usize],
) -> Option<usize> {
    if first.steps.contains(Steps::BALANCE) && Stickiness::of(call, request).is_some() {
        return None;
    }

    let hedge = Attempt::new(call, Plan { tried: tried.to_vec(), ..Plan::default() }, call.clock().now());
    // Routing may draw another unit or lane, so it is asked several times.
    let mut choices = (0..PICKS).map_while(|_| choose(&hedge, request, first.steps, &[]).ok());
    let choice = choices.find(|choice| {
        // Where the only other instance is a backup, the choice is one that has been tried.
        let is_fresh = choice.pass == Pass::Strict && !tried.contains(&choice.member);
        is_fresh && call.target.pool.are_peers(first.member, choice.member)
    });
    choice.map(|choice| choice.member)
}

fn is_fixed(call: &Call<'_>, request: &Request<Body>) -> bool {
    call.effective.balance.sticky == Some(Sticky::Fixed) && Stickiness::of(call, request).is_some()
}
