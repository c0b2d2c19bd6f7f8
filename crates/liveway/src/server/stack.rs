//! The server stack, from top to bottom.

use http::Request;
use liveway_policy::path::{AmbiguousPath, has_dot_segment};
use liveway_policy::request::Connection;
use liveway_policy::{Reason, Refusal};

use super::admission::{Admission, Verdict};
use super::connection::{connection, policy_request, warn_of_unknown_client};
use super::policies::Policies;
use super::shared::OuterLayers;
use super::{
    Steps, authentication, concurrency_limit, context, edge, load_limit, permission, rate_limit, tag,
    unit_guard,
};
use crate::runtime::store::Store;
use crate::runtime::view::View;

/// Takes the steps that are left, until the request is admitted, is refused or must wait.
#[inline]
pub(super) fn advance<B>(
    admission: &mut Admission,
    request: &mut Request<B>,
    view: &View,
    store: &Store,
) -> Result<Verdict, Refusal> {
    let connection = connection(request, &view.settings);
    #[cfg(feature = "tonic")]
    let connection = if view.snapshot.policy.reads_certificates {
        super::connection::with_tonic_certificate(connection, request)
    } else {
        connection
    };

    if admission.steps.intersects(Steps::MAKING_CONTEXT)
        && let Verdict::Wait(lookup) = make_context(admission, request, &connection, view)?
    {
        return Ok(Verdict::Wait(lookup));
    }
    let verdict = apply_policy(admission, request, &connection, view, store)?;

    if std::mem::take(&mut admission.has_changed_context) {
        request.extensions_mut().insert(admission.context.clone());
    }

    // A proxy further in must route a write by the policy that has admitted it. An earlier one may name another unit.
    if let Some(later_view) = admission.later_view.take()
        && let Some(outer) = request.extensions_mut().get_mut::<OuterLayers>()
    {
        outer.view = later_view;
    }
    Ok(verdict)
}

#[inline]
fn make_context<B>(
    admission: &mut Admission,
    request: &mut Request<B>,
    connection: &Connection,
    view: &View,
) -> Result<Verdict, Refusal> {
    // A request that has waited for its user has been read already.
    if !admission.owns_context {
        admission.context = if admission.steps.contains(Steps::EDGE) {
            edge::read(admission, request, &view.settings)?
        } else {
            context::read(admission, request, &view.settings)?
        };
        admission.owns_context = true;
    }

    if admission.steps.contains(Steps::TAG)
        && let Verdict::Wait(lookup) = tag::apply(admission, request, connection, view)?
    {
        return Ok(Verdict::Wait(lookup));
    }

    admission.steps.remove(Steps::MAKING_CONTEXT);
    request.extensions_mut().insert(admission.context.clone());
    Ok(Verdict::Pass)
}

#[inline]
fn apply_policy<B>(
    admission: &mut Admission,
    head: &Request<B>,
    connection: &Connection,
    view: &View,
    store: &Store,
) -> Result<Verdict, Refusal> {
    let request = policy_request(head, connection);
    let path = request.uri.path();
    if !admission.steps.intersects(Steps::OF_POLICY)
        || view.settings.exempt.iter().any(|exempt| exempt == path)
    {
        return Ok(Verdict::Pass);
    }

    let provided = view.provided(&request);
    let group = provided.service.group(view.snapshot.here.group());
    // The application may resolve dot segments, or not: no policy could be sure to be the right one.
    if group.has_paths && has_dot_segment(path) {
        return Err(Reason::BadPath.into());
    }
    let governed = provided.service.govern(group, &request, admission.is_grpc);
    if governed.is_ambiguous {
        return Err(AmbiguousPath.into());
    }
    let further = provided.service.further_policies(governed.effective, group, &request, admission.is_grpc);
    let policies = Policies { provided, governing: governed.effective, further: &further };

    // A layer that makes no context still needs the routing keys, if its policy looks at them.
    let needs_keys = admission.steps.contains(Steps::UNIT_GUARD)
        || provided.service.is_interface()
        || policies.iter().any(|(policy, _)| policy.has_inbound_conditions);
    if needs_keys && admission.context.is_empty() {
        admission.context = context::read(admission, head, &view.settings)?;
    }

    if governed.effective.limits_by_client_ip && connection.peer.is_none() {
        warn_of_unknown_client(&view.settings);
    }

    // These two come first, so that a caller who is not allowed uses up no limit.
    authentication::check(admission, policies, &request, view)?;
    permission::check(admission, policies, &request)?;
    load_limit::check(admission, policies, &request, view)?;
    if let Verdict::Wait(permit) =
        concurrency_limit::acquire(admission, policies, &request, view.settings.clock)?
    {
        return Ok(Verdict::Wait(permit));
    }
    if let Verdict::Wait(turn) = rate_limit::admit(admission, policies, &request, view)? {
        return Ok(Verdict::Wait(turn));
    }
    // The guard comes after every wait, so that a write starts as soon as it is admitted.
    unit_guard::check(admission, governed, &request, view, store)?;
    Ok(Verdict::Pass)
}
