//! Keeping [outside keys](super::outside) out of the `baggage` header of a call.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue};
use liveway_policy::baggage::{self, Member};
use liveway_policy::keys::is_routing_key;

use super::lenient::{BAGGAGE, remove_members};
use super::outside::{OutsideKeys, Trace};
use super::{Context, Provenance};

/// Tells which members of a call's baggage an outside client may have put there.
///
/// A call's own header is screened before its keys are read. A layer inside the client stack may
/// inject a span's baggage later, so the screen also goes along in the attempt's extensions, and our
/// transport applies it again.
#[derive(Clone)]
pub(crate) struct BaggageScreen {
    context: Context,
    outside: Arc<OutsideKeys>,
    /// The baggage that the client stack has written. Its members are the context's, and stay.
    written: Option<HeaderValue>,
}

impl BaggageScreen {
    /// The screen for a call in `context`, or `None` if it would have nothing to remove.
    #[inline]
    pub(crate) fn of(context: &Context, outside: &Arc<OutsideKeys>) -> Option<Self> {
        if outside.is_empty() || matches!(context.data().provenance, Provenance::InnerRequest) {
            return None;
        }
        Some(Self { context: context.clone(), outside: outside.clone(), written: None })
    }

    /// The screen for an attempt whose `headers` the client stack has completed.
    #[inline]
    pub(crate) fn for_attempt(
        context: &Context,
        outside: &Arc<OutsideKeys>,
        headers: &HeaderMap,
    ) -> Option<Self> {
        // Most clients of an edge send no routing key, and their requests should not pay for those that do.
        if matches!(&context.data().provenance, Provenance::EdgeRequest { removed } if removed.is_empty()) {
            return None;
        }
        let screen = Self::of(context, outside)?;
        Some(Self { written: headers.get(&BAGGAGE).cloned(), ..screen })
    }

    pub(crate) fn apply(&self, headers: &mut HeaderMap) {
        if headers.get_all(&BAGGAGE).iter().eq(&self.written) {
            return;
        }
        let trace = Trace::of_headers(headers);
        remove_members(headers, |member| self.is_from_outside(member, trace) && !self.was_written(member));
    }

    fn is_from_outside(&self, member: &Member<'_>, trace: Trace) -> bool {
        if !is_routing_key(member.key) {
            return false;
        }
        let value = member.decoded();
        match &self.context.data().provenance {
            // What other clients have sent must not affect this request.
            Provenance::EdgeRequest { removed } => self.outside.came_with(removed, member.key, &value, trace),
            _ => self.outside.may_include(member.key, &value, trace),
        }
    }

    fn was_written(&self, member: &Member<'_>) -> bool {
        let written = self.written.as_ref().and_then(|line| line.to_str().ok()).unwrap_or_default();
        baggage::members(written).any(|own| own.key == member.key && own.decoded() == member.decoded())
    }
}
