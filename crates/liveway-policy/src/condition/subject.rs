//! What a condition reads.

use std::fmt::Display;

use http::HeaderName;

use crate::Text;
use crate::diagnostic::{Place, Report, suggest};
use crate::format::{Opt, condition as written};

/// The part of a request, or the label of an instance, that a condition reads.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Subject {
    Header(HeaderName),
    Query(Text),
    Cookie(Text),
    /// The name of the calling service.
    Consumer,
    ClientIp,
    /// The names in the certificate of the other end of the connection.
    PeerName,
    SpiffeId,
    /// Only a [`RequestKey`](super::RequestKey) reads it. A condition names the header `x-live-uid` instead.
    User,
    Host,
    Label(Text),
    /// The type or the key was not understood. The condition never matches, whatever its operator.
    Unknown,
}

const TYPES: [&str; 5] = ["header", "query", "cookie", "system", "host"];

/// The `system` keys of a condition.
const CONDITION_SYSTEM_KEYS: &[(&str, Subject)] = &[
    ("consumer", Subject::Consumer),
    ("clientIp", Subject::ClientIp),
    ("peerName", Subject::PeerName),
    ("spiffeId", Subject::SpiffeId),
];
/// Those of a request key.
const REQUEST_SYSTEM_KEYS: &[(&str, Subject)] =
    &[("consumer", Subject::Consumer), ("clientIp", Subject::ClientIp), ("user", Subject::User)];

/// Why a `type` and a `key` name no part of a request.
pub(super) struct Unreadable<'a> {
    pub(super) at: &'a Place,
    pub(super) problem: String,
    pub(super) help: String,
}

impl<'a> Unreadable<'a> {
    fn new(at: &'a Place, problem: impl Display, help: impl Display) -> Self {
        Self { at, problem: problem.to_string(), help: help.to_string() }
    }
}

impl Subject {
    /// The subject of a condition on requests.
    pub(super) fn of_request(condition: &written::Condition, report: &mut Report) -> Self {
        match Self::named(&condition.kind, &condition.key, &condition.at, CONDITION_SYSTEM_KEYS) {
            Ok(Self::Host) => {
                let kind_at = condition.kind.at(&condition.at);
                report.java(kind_at, "in JoyLive a `host` condition never matches", "use a domain");
                Self::Host
            }
            Ok(subject) => {
                if subject.is_of_certificate() {
                    let key_at = condition.key.at(&condition.at);
                    report.java(
                        key_at,
                        "JoyLive does not read certificates",
                        "only Liveway services will apply it",
                    );
                }
                subject
            }
            Err(Unreadable { at, problem, help }) => {
                report.warn(
                    "never-matches",
                    at,
                    format_args!("this condition never matches: {problem}"),
                    help,
                );
                Self::Unknown
            }
        }
    }

    pub(super) fn is_of_certificate(&self) -> bool {
        matches!(self, Self::PeerName | Self::SpiffeId)
    }

    /// The subject of a request key.
    pub(super) fn of_key(key: &written::RequestKey) -> Result<Self, Unreadable<'_>> {
        Self::named(&key.kind, &key.key, &key.at, REQUEST_SYSTEM_KEYS)
    }

    /// The part of a request that is named by the `type` and the `key` of the object `at`.
    fn named<'a>(
        kind: &'a Opt<Text>,
        key: &'a Opt<Text>,
        at: &'a Place,
        system_keys: &[(&str, Self)],
    ) -> Result<Self, Unreadable<'a>> {
        let kind_at = kind.at(at);
        let kind = kind.text();
        let key_at = key.at(at);
        let key = key.text();

        match kind.to_ascii_lowercase().as_str() {
            "header" | "query" | "cookie" if key.is_empty() => {
                Err(Unreadable::new(key_at, "it has no `key`", "name one"))
            }
            "header" => Self::header(key, key_at),
            "query" => Ok(Self::Query(key.into())),
            "cookie" => Ok(Self::Cookie(key.into())),
            "system" => Self::system(key, key_at, system_keys),
            "host" => Ok(Self::Host),
            "" => Err(Unreadable::new(kind_at, "it has no `type`", suggest(kind, TYPES))),
            _ => {
                let help = match system_keys.iter().find(|(name, _)| name.eq_ignore_ascii_case(kind)) {
                    Some((name, _)) => format!("write `type: system, key: {name}`"),
                    None => suggest(kind, TYPES),
                };
                Err(Unreadable::new(kind_at, format_args!("`{kind}` is not a condition type"), help))
            }
        }
    }

    /// The subject of a condition on instances, which is always a label.
    pub(super) fn of_instance(condition: &written::Condition, report: &mut Report) -> Self {
        let key = condition.key.required("key", &condition.at, report);
        if let Some(key) = key
            && matches!(key.as_str(), "unit" | "cell" | "lane")
        {
            let message = format_args!("JoyLive reads `{}` as a plain label, not as the location", key.value);
            report.java(&key.at, message, "write `x-live-unit`, `x-live-cell` or `x-lane-code`");
        }

        Self::Label(condition.key.text().into())
    }

    fn header<'a>(key: &str, at: &'a Place) -> Result<Self, Unreadable<'a>> {
        HeaderName::from_bytes(key.as_bytes()).map(Self::Header).map_err(|_| {
            Unreadable::new(at, format_args!("`{key}` is not a header name"), "use letters, digits and `-`")
        })
    }

    fn system<'a>(key: &str, at: &'a Place, known: &[(&str, Self)]) -> Result<Self, Unreadable<'a>> {
        match known.iter().find(|(name, _)| name.eq_ignore_ascii_case(key)) {
            Some((_, subject)) => Ok(subject.clone()),
            None => {
                let help = suggest(key, known.iter().map(|(name, _)| *name));
                Err(Unreadable::new(at, format_args!("`{key}` is not a system key"), help))
            }
        }
    }
}
