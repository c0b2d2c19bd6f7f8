//! The context of a request from outside, whose routing keys are not believed.

use http::Request;
use liveway_policy::Refusal;
use liveway_policy::keys::{CONSUMER, strip};
use liveway_policy::request::remove_where;
use liveway_policy::route::edge::strip_client_keys;

use super::admission::Admission;
use super::context::complete;
use crate::context::{Context, ContextData, Provenance, RemovedKeys, lenient};
use crate::protocol::deadline;
use crate::runtime::settings::Settings;

/// Removes the client's routing keys and deadline from the request, and makes a context of the rest.
pub(super) fn read<B>(
    admission: &mut Admission,
    request: &mut Request<B>,
    settings: &Settings,
) -> Result<Context, Refusal> {
    let mut removed = lenient::sent_in(request.headers());
    if let Some(outer) = request.extensions().get::<Context>().map(Context::data) {
        match &outer.provenance {
            Provenance::Application => {}
            // A layer of ours outside the edge has believed the client.
            Provenance::InnerRequest => outer.overrule(),
            Provenance::EdgeRequest { removed: earlier } => removed.extend(earlier),
        }
    }
    admission.removed_keys = Some(RemovedKeys::on_call(
        &settings.outside_keys,
        &mut removed,
        request.extensions(),
        settings.bridged,
    ));

    let mut data = ContextData::of_request(Provenance::EdgeRequest { removed }, settings.bridged);
    admission.claimed_caller = request.headers().get(&CONSUMER).cloned();
    data.keys = strip_client_keys(request.headers_mut())?;
    if let Some(plain) = lenient::without_disguised(&data.keys.foreign) {
        strip(request.headers_mut(), &plain);
        data.keys.foreign = plain;
    }
    remove_where(request.headers_mut(), |name| name == deadline::TIMEOUT);

    complete(&mut data, admission, request, settings);
    Ok(Context::of(data))
}
