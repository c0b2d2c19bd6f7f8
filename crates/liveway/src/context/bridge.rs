//! Routing keys as OpenTelemetry baggage, and that baggage as routing keys.

use http::Extensions;
use liveway_policy::baggage::members;
use liveway_policy::keys::{LABEL, OutgoingKeys, fixed_name, is_routing_key};
use opentelemetry::baggage::{Baggage, BaggageExt};
use opentelemetry::trace::{SpanId, TraceContextExt, TraceId};
use opentelemetry::{Context as Otel, ContextGuard, Key, StringValue};

use super::outside::{Fingerprint, OutsideKeys, Trace, is_disguised};
use super::sighting::Sighting;
use super::{Context, Provenance, add_member};

/// How a [`Context`] was shown to OpenTelemetry. It is left in OpenTelemetry's context, to tell what
/// the application has changed since.
struct OtelView {
    context: Context,
    /// Holds the baggage as it was shown. That cannot be freed meanwhile, so its address names it.
    shown: Otel,
    /// The members that the application had set around the request, which `context` lacks.
    added: Vec<Key>,
}

impl OtelView {
    /// The view that `otel` was derived from, unless an edge has since overruled its context.
    fn of(otel: &Otel) -> Option<&Self> {
        otel.get::<Self>().filter(|view| !view.context.data().is_overruled())
    }

    /// Whether this member comes from the view's context, and not from the application.
    fn has_shown(&self, key: &Key, value: &StringValue) -> bool {
        self.shown.baggage().get(key) == Some(value) && !self.added.contains(key)
    }

    /// Whether `baggage` holds the view's context and nothing else.
    fn is_all_of(&self, baggage: &Baggage) -> bool {
        self.added.is_empty() && std::ptr::eq(self.shown.baggage(), baggage)
    }
}

/// OpenTelemetry's context for one request, kept from poll to poll.
#[derive(Default)]
pub(super) struct Bridge(Option<Box<Built>>);

struct Built {
    otel: Otel,
    /// The span that was active around the request when `otel` was built.
    outer_span: SpanId,
}

impl Bridge {
    /// Makes `context` OpenTelemetry's current baggage, until the guard is dropped.
    pub(super) fn attach(&mut self, context: &Context) -> ContextGuard {
        let inner = Otel::map_current(|outer| {
            // An outer layer may activate its span only while it polls, so the span is looked at each time.
            let outer_span = outer.span().span_context().span_id();
            if outer_span != SpanId::INVALID {
                self.0.take_if(|built| built.outer_span != outer_span);
            }
            self.0
                .get_or_insert_with(|| Box::new(Built { otel: show(context, outer), outer_span }))
                .otel
                .clone()
        });
        inner.attach()
    }
}

/// The members of `otel`'s baggage that no view has put there.
fn unshown<'a>(otel: &'a Otel, view: Option<&OtelView>) -> impl Iterator<Item = (&'a Key, &'a str, &'a str)> {
    let members = otel.baggage().iter();
    members
        .filter(move |(key, (value, _))| !view.is_some_and(|view| view.has_shown(key, value)))
        .map(|(key, (value, properties))| (key, value.as_str(), properties.as_str()))
        .filter(|(key, _, properties)| !is_disguised(key.as_str(), properties))
}

/// `outer` with the keys and the baggage of `context`.
fn show(context: &Context, outer: &Otel) -> Otel {
    let keys = &context.data().keys;
    let mut baggage = Baggage::new();
    OutgoingKeys::of(keys).for_each(|name, value| {
        let key = fixed_name(name).map_or_else(|| Key::from(name.to_owned()), Key::from);
        baggage.insert(key, value.to_owned());
    });

    // A propagator may have read the client's routing keys already, so only other members are kept.
    let mut added = Vec::new();
    for (key, value, properties) in unshown(outer, OtelView::of(outer)) {
        if !is_routing_key(key.as_str()) {
            added.push(key.clone());
            baggage.insert_with_metadata(key.clone(), value.to_owned(), properties);
        }
    }
    for member in members(&keys.foreign) {
        if baggage.get(member.key).is_none() {
            baggage.insert_with_metadata(
                member.key.to_owned(),
                member.decoded().into_owned(),
                member.properties,
            );
        }
    }

    let inner = outer.with_baggage(baggage);
    inner.with_value(OtelView { context: context.clone(), shown: inner.clone(), added })
}

/// `context` with the baggage that the application has set through OpenTelemetry.
pub(super) fn absorb(context: Context, outside: &OutsideKeys) -> Context {
    Otel::map_current(|current| {
        let view = OtelView::of(current);
        let context = match view {
            Some(view) if context.is_empty() => view.context.clone(),
            _ => context,
        };
        if current.baggage().is_empty() || view.is_some_and(|view| view.is_all_of(current.baggage())) {
            return context;
        }

        let is_in_request = !matches!(context.data().provenance, Provenance::Application);
        let is_believed = |name: &str, value: &str| match view {
            // The baggage began as one that we showed, so each change is the application's.
            Some(_) => true,
            // It was read around the server layer, and its routing keys are the caller's own words.
            None if is_in_request => false,
            None => !outside.may_include(name, value, trace_of(current)),
        };
        let mut changed = Vec::from_iter(unshown(current, view));
        // The lane's own key wins over the label, as it does on the wire.
        changed.sort_by_key(|(key, ..)| (key.as_str() != LABEL, key.as_str()));

        context.edit(|data| {
            let inherited = std::mem::take(&mut data.keys.foreign);
            for (key, value, properties) in changed {
                if !is_routing_key(key.as_str()) {
                    add_member(&mut data.keys, key.as_str(), value, properties);
                } else if is_believed(key.as_str(), value) {
                    data.keys.set(key.as_str(), value);
                }
            }
            data.keys.inherit_foreign(&inherited);
        })
    })
}

fn trace_of(otel: &Otel) -> Trace {
    match otel.span().span_context().trace_id() {
        TraceId::INVALID => Trace::None,
        id => Trace::Id(u128::from_be_bytes(id.to_bytes())),
    }
}

/// The routing keys in the current context, and in one in a request's `extensions`.
pub(super) fn sightings(extensions: Option<&Extensions>) -> Vec<Sighting> {
    let stored = extensions.and_then(Extensions::get).and_then(sighting);
    Otel::map_current(sighting).into_iter().chain(stored).collect()
}

fn sighting(otel: &Otel) -> Option<Sighting> {
    let view = OtelView::of(otel);
    let keys = unshown(otel, view).filter(|(key, ..)| is_routing_key(key.as_str()));
    let keys: Vec<_> = keys.map(|(key, value, _)| Fingerprint::of_sent(key.as_str(), value)).collect();
    (!keys.is_empty()).then(|| Sighting { keys, trace: trace_of(otel) })
}
