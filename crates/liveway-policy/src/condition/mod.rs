//! JoyLive's conditions, on requests and on instance labels.

mod comparison;
mod request_key;
mod subject;

use std::borrow::Cow;

use compact_str::format_compact;

use self::comparison::Comparison;
pub use self::request_key::RequestKey;
use self::subject::Subject;
use crate::Text;
use crate::compiler::Compiler;
use crate::diagnostic::Report;
use crate::format::Opt;
use crate::format::condition::{self as written, Relation};
use crate::keys::{Keys, list_values};
use crate::location::Location;
use crate::request::{Request, header_text, host_key};

/// A list of conditions and how they combine. An empty list matches everything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Conditions {
    /// Whether one condition is enough (OR). Otherwise all of them must hold (AND).
    one_suffices: bool,
    list: Vec<Condition>,
}

/// One condition: what it reads, and what it compares that with.
#[derive(Clone, Debug, PartialEq)]
struct Condition {
    subject: Subject,
    comparison: Comparison,
}

impl Conditions {
    /// Compiles conditions for [`Self::matches`].
    pub(crate) fn on_requests(
        list: &[written::Condition],
        relation: &Opt<Relation>,
        compiler: &mut Compiler,
    ) -> Self {
        Self::compile(list, relation, compiler, Subject::of_request)
    }

    /// Compiles conditions for [`Self::selects`].
    pub(crate) fn on_labels(
        list: &[written::Condition],
        relation: &Opt<Relation>,
        compiler: &mut Compiler,
    ) -> Self {
        Self::compile(list, relation, compiler, Subject::of_instance)
    }

    fn compile(
        conditions: &[written::Condition],
        relation: &Opt<Relation>,
        compiler: &mut Compiler,
        subject_of: fn(&written::Condition, &mut Report) -> Subject,
    ) -> Self {
        let mut list = Vec::with_capacity(conditions.len());
        for condition in conditions {
            let subject = subject_of(condition, &mut compiler.report);
            compiler.reads_certificates |= subject.is_of_certificate();
            let comparison = Comparison::compile(condition, &subject, compiler);
            list.push(Condition { subject, comparison });
        }

        Self { one_suffices: relation.get() == Some(Relation::Or), list }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub(crate) fn reads_client_ip(&self) -> bool {
        self.list.iter().any(|condition| condition.subject == Subject::ClientIp)
    }

    pub(crate) fn reads_certificate(&self) -> bool {
        self.list.iter().any(|condition| condition.subject.is_of_certificate())
    }

    /// Whether the type or the key of a condition was not understood. Such a condition never matches.
    pub(crate) fn has_unknown_subject(&self) -> bool {
        self.list.iter().any(|condition| condition.subject == Subject::Unknown)
    }

    /// Whether a request satisfies the conditions.
    #[inline]
    pub fn matches(&self, request: &Request<'_>, keys: &Keys) -> bool {
        self.is_empty() || self.combine(|condition| condition.matches(request, keys))
    }

    /// Whether the labels of an instance at `location` satisfy the conditions.
    pub(crate) fn selects(&self, location: &Location) -> bool {
        self.is_empty() || self.combine(|condition| condition.selects(location))
    }

    fn combine(&self, holds: impl FnMut(&Condition) -> bool) -> bool {
        if self.one_suffices { self.list.iter().any(holds) } else { self.list.iter().all(holds) }
    }
}

impl Condition {
    fn matches(&self, request: &Request<'_>, keys: &Keys) -> bool {
        let comparison = &self.comparison;
        match &self.subject {
            Subject::Header(name) => {
                let lines = request.headers.get_all(name);
                if lines.iter().next().is_some() {
                    comparison.accepts(lines.iter().map(header_text))
                } else {
                    // A routing key counts as its header, however the request came by it.
                    comparison.accepts(values_of_list(keys.get(name.as_str())))
                }
            }
            Subject::Query(name) => comparison.accepts(request.parameter(name)),
            Subject::Cookie(name) => comparison.accepts(request.java_cookie(name)),
            Subject::Consumer => comparison.accepts(single_value(request.caller.unwrap_or(&keys.consumer))),
            Subject::ClientIp => {
                comparison.accepts(single_value(&client_address(request).unwrap_or_default()))
            }
            Subject::PeerName => {
                let names = request.connection.peer_certificate().map_or(&[][..], |peer| &peer.names);
                comparison.accepts_any_name(names)
            }
            Subject::SpiffeId => {
                let id = request.connection.peer_certificate().and_then(|peer| peer.spiffe_id.as_deref());
                comparison.accepts(single_value(id.unwrap_or_default()))
            }
            Subject::Host => comparison.accepts(single_value(&host_key(request.host()))),
            Subject::User | Subject::Label(_) | Subject::Unknown => false,
        }
    }

    fn selects(&self, location: &Location) -> bool {
        let label = match &self.subject {
            Subject::Label(key) => location.get(key),
            _ => None,
        };
        self.comparison.accepts(values_of_list(label))
    }
}

fn client_address(request: &Request<'_>) -> Option<Text> {
    Some(format_compact!("{}", request.connection.client?.to_canonical()))
}

/// The values of a subject that has at most one. Empty text counts as no value.
fn single_value(value: &str) -> impl Iterator<Item = Cow<'_, str>> {
    (!value.is_empty()).then_some(Cow::from(value)).into_iter()
}

/// The values of a label or a routing key, whose text may be a list.
fn values_of_list(list: Option<&str>) -> impl Iterator<Item = Cow<'_, str>> {
    list.into_iter().flat_map(list_values).map(Cow::from)
}
