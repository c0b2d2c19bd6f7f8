//! Routing keys as OpenTelemetry baggage, and that baggage as routing keys.

use liveway_policy::baggage::members;
use liveway_policy::keys::{LABEL, Wire, is_routing_key};
use opentelemetry::baggage::{Baggage, BaggageExt};
use opentelemetry::trace::{SpanId, TraceContextExt};
use opentelemetry::{Context as Otel, ContextGuard, Key, StringValue};

use super::{Context, add_member};

/// Left in OpenTelemetry's context, to tell what the application has changed since.
struct Shown {
    context: Context,
    /// Holds the baggage as it was shown. It cannot be freed, so its address names it.
    baggage: Otel,
    /// The members that the application had set around the request, which `context` lacks.
    added: Vec<Key>,
}

/// OpenTelemetry's context for a request, and the span that was active around it.
#[derive(Default)]
pub(super) struct Bridge(Option<Box<(Otel, SpanId)>>);

impl Bridge {
    /// An outer layer may activate its span only while it polls, so the span is looked at each time.
    pub(super) fn attach(&mut self, context: &Context) -> ContextGuard {
        let inner = Otel::map_current(|outer| {
            let span = outer.span().span_context().span_id();
            self.0.take_if(|built| span != SpanId::INVALID && span != built.1);
            self.0.get_or_insert_with(|| Box::new((show(context, outer), span))).0.clone()
        });
        inner.attach()
    }
}

/// Whether a member of the current baggage was set by the application, and not shown from a context.
fn is_applications(shown: Option<&Shown>, key: &Key, value: &StringValue) -> bool {
    shown.is_none_or(|shown| shown.baggage.baggage().get(key) != Some(value) || shown.added.contains(key))
}

fn show(context: &Context, outer: &Otel) -> Otel {
    let (carried, mut baggage) = (context.data(), Baggage::new());
    Wire::of(&carried.keys).for_each(|key, value| {
        match liveway_policy::keys::fixed_name(key) {
            Some(name) => baggage.insert(name, value.to_owned()),
            None => baggage.insert(key.to_owned(), value.to_owned()),
        };
    });
    // A propagator may have read the client's routing keys already, which an edge must not show.
    let (shown, mut added) = (outer.get::<Shown>(), Vec::new());
    for (key, (value, properties)) in outer.baggage() {
        if !is_routing_key(key.as_str()) && is_applications(shown, key, value) {
            added.push(key.clone());
            baggage.insert_with_metadata(key.clone(), value.clone(), properties.clone());
        }
    }
    for member in members(&carried.keys.foreign) {
        if baggage.get(member.key).is_none() {
            baggage.insert_with_metadata(
                member.key.to_owned(),
                member.decoded().into_owned(),
                member.properties,
            );
        }
    }
    let inner = outer.with_baggage(baggage);
    inner.with_value(Shown { context: context.clone(), baggage: inner.clone(), added })
}

/// `context` with the baggage that the application has set through OpenTelemetry.
pub(super) fn absorb(context: Context) -> Context {
    Otel::map_current(|current| {
        let (baggage, shown) = (current.baggage(), current.get::<Shown>());
        let context = shown.filter(|_| context.is_empty()).map_or(context, |shown| shown.context.clone());
        if baggage.is_empty()
            || shown
                .is_some_and(|shown| shown.added.is_empty() && std::ptr::eq(shown.baggage.baggage(), baggage))
        {
            return context;
        }
        // Without the mark, the baggage was read around the server layer, and its routing keys are
        // the client's own.
        let believed = shown.is_some() || !context.data().entered;

        context.edit(|carried| {
            let (keys, mut changed) = (&mut carried.keys, Vec::from_iter(baggage));
            changed.retain(|(key, (value, _))| is_applications(shown, key, value));
            // The lane's own key wins over the label, as it does on the wire.
            changed.sort_by_key(|(key, _)| (key.as_str() != LABEL, key.as_str()));
            let inherited = std::mem::take(&mut keys.foreign);
            for (key, (value, properties)) in changed {
                if !is_routing_key(key.as_str()) {
                    add_member(keys, key.as_str(), value.as_str(), properties.as_str());
                } else if believed {
                    keys.set(key.as_str(), value.as_str());
                }
            }
            keys.inherit_foreign(&inherited);
        })
    })
}
