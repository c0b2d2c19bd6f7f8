//! Routing keys as OpenTelemetry baggage, and that baggage as routing keys.

use http::Extensions;
use liveway_policy::baggage::members;
use liveway_policy::keys::{LABEL, OutgoingKeys, fixed_name, is_routing_key};
use opentelemetry::baggage::{Baggage, BaggageExt};
use opentelemetry::trace::{SpanId, TraceContextExt, TraceId};
use opentelemetry::{Context as Otel, ContextGuard, Key, StringValue};

use super::lenient::{Fingerprint, is_disguised};
use super::outside::{OutsideKeys, Trace, TracedKeys};
use super::{Context, Provenance, add_member};

/// A [`Context`] as it was given to OpenTelemetry. It is left in OpenTelemetry's context, to tell what
/// the application has changed since.
struct OtelView {
    context: Context,
    /// Holds the baggage as it was given. That cannot be freed meanwhile, so its address names it.
    original: Otel,
    /// The members that the application had set around the request, which `context` lacks.
    added: Vec<Key>,
}

impl OtelView {
    /// The view that `otel` was derived from, unless an edge has since overruled its context.
    fn of(otel: &Otel) -> Option<&Self> {
        otel.get::<Self>().filter(|view| !view.context.data().is_overruled())
    }

    /// Whether this member comes from the view's context, and not from the application.
    fn has_member(&self, key: &Key, value: &StringValue) -> bool {
        self.original.baggage().get(key) == Some(value) && !self.added.contains(key)
    }

    /// Whether `baggage` holds the view's context and nothing else.
    fn is_all_of(&self, baggage: &Baggage) -> bool {
        self.added.is_empty() && std::ptr::eq(self.original.baggage(), baggage)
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
                .get_or_insert_with(|| Box::new(Built { otel: export(context, outer), outer_span }))
                .otel
                .clone()
        });
        inner.attach()
    }
}

/// The members of `otel`'s baggage that do not come from `view`.
fn members_not_from<'a>(
    otel: &'a Otel,
    view: Option<&OtelView>,
) -> impl Iterator<Item = (&'a Key, &'a str, &'a str)> {
    let members = otel.baggage().iter();
    members
        .filter(move |(key, (value, _))| !view.is_some_and(|view| view.has_member(key, value)))
        .map(|(key, (value, properties))| (key, value.as_str(), properties.as_str()))
        .filter(|(key, _, properties)| !is_disguised(key.as_str(), properties))
}

/// `outer` with the keys and the baggage of `context`.
fn export(context: &Context, outer: &Otel) -> Otel {
    let keys = &context.data().keys;
    let mut baggage = Baggage::new();
    OutgoingKeys::of(keys).for_each(|name, value| {
        let key = fixed_name(name).map_or_else(|| Key::from(name.to_owned()), Key::from);
        baggage.insert(key, value.to_owned());
    });

    // A propagator may have read the client's routing keys already, so only other members are kept.
    let mut added = Vec::new();
    for (key, value, properties) in members_not_from(outer, OtelView::of(outer)) {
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
    inner.with_value(OtelView { context: context.clone(), original: inner.clone(), added })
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

        let is_in_request = context.is_of_request();
        let is_believed = |key: &Key, value: &str| {
            let trace = trace_of(current);
            match view.map(|view| &view.context.data().provenance) {
                // The baggage began as that of a request's context, so each change is the application's.
                Some(Provenance::InnerRequest) => true,
                // At an edge, such a change may be a copy of what a span outside has read.
                Some(Provenance::EdgeRequest { removed }) => {
                    is_literal(key) || !outside.came_with(removed, key.as_str(), value, trace)
                }
                // The baggage was read around the server layer, and its keys are the caller's own words.
                None if is_in_request => false,
                None | Some(Provenance::Application) => !outside.may_include(key.as_str(), value, trace),
            }
        };
        let mut changed = Vec::from_iter(members_not_from(current, view));
        // The lane's own key wins over the label, as it does on the wire.
        changed.sort_by_key(|(key, ..)| (key.as_str() != LABEL, key.as_str()));

        context.edit(|data| {
            let inherited = std::mem::take(&mut data.keys.foreign);
            for (key, value, properties) in changed {
                if !is_routing_key(key.as_str()) {
                    add_member(&mut data.keys, key.as_str(), value, properties);
                } else if is_believed(key, value) {
                    data.keys.set(key.as_str(), value);
                }
            }
            data.keys.inherit_foreign(&inherited);
        })
    })
}

/// Whether the program has named a key with a string literal. A propagator's keys own their text, so a clone
/// of one has its text at another address.
fn is_literal(key: &Key) -> bool {
    std::ptr::eq(key.clone().as_str(), key.as_str())
}

fn trace_of(otel: &Otel) -> Trace {
    match otel.span().span_context().trace_id() {
        TraceId::INVALID => Trace::None,
        id => Trace::Id(u128::from_be_bytes(id.to_bytes())),
    }
}

/// The routing keys in the current context, and in one in a request's `extensions`.
pub(super) fn keys_in_contexts(extensions: Option<&Extensions>) -> Vec<TracedKeys> {
    let stored = extensions.and_then(Extensions::get).and_then(traced_keys);
    Otel::map_current(traced_keys).into_iter().chain(stored).collect()
}

fn traced_keys(otel: &Otel) -> Option<TracedKeys> {
    let view = OtelView::of(otel);
    let keys = members_not_from(otel, view).filter(|(key, ..)| is_routing_key(key.as_str()));
    let keys: Vec<_> = keys.map(|(key, value, _)| Fingerprint::of(key.as_str(), value)).collect();
    (!keys.is_empty()).then(|| TracedKeys { keys, trace: trace_of(otel) })
}
