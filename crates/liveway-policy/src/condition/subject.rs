//! What a condition reads.

use std::fmt::Display;

use http::HeaderName;

use crate::Text;
use crate::diagnostic::{Place, Report, suggest};
use crate::format::condition as written;

/// The part of a request, or the label of an instance, that a condition reads.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Subject {
    Header(HeaderName),
    Query(Text),
    Cookie(Text),
    /// The name of the calling service.
    Consumer,
    ClientIp,
    Host,
    Label(Text),
    /// The type or the key was not understood. The condition never matches, whatever its operator.
    Unknown,
}

impl Subject {
    /// The subject of a condition on requests.
    pub(super) fn of_request(condition: &written::Condition, report: &mut Report) -> Self {
        let kind = condition.kind.text();
        let kind_at = condition.kind.at(&condition.at);
        let key = condition.key.text();
        let key_at = condition.key.at(&condition.at);

        match kind.to_ascii_lowercase().as_str() {
            "header" | "query" | "cookie" if key.is_empty() => {
                Self::unknown(key_at, "it has no `key`", "name one", report)
            }
            "header" => Self::header(key, key_at, report),
            "query" => Self::Query(key.into()),
            "cookie" => Self::Cookie(key.into()),
            "system" => Self::system(key, key_at, report),
            "host" => {
                report.java(kind_at, "in JoyLive a `host` condition never matches", "use a domain");
                Self::Host
            }
            _ => {
                let problem = format_args!("`{kind}` is not a condition type");
                let help = suggest(kind, ["header", "query", "cookie", "system", "host"]);
                Self::unknown(kind_at, problem, help, report)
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

    fn header(key: &str, at: &Place, report: &mut Report) -> Self {
        match HeaderName::from_bytes(key.as_bytes()) {
            Ok(name) => Self::Header(name),
            Err(_) => {
                let problem = format_args!("`{key}` is not a header name");
                Self::unknown(at, problem, "use letters, digits and `-`", report)
            }
        }
    }

    fn system(key: &str, at: &Place, report: &mut Report) -> Self {
        if key.eq_ignore_ascii_case("consumer") {
            Self::Consumer
        } else if key.eq_ignore_ascii_case("clientIp") {
            Self::ClientIp
        } else {
            let problem = format_args!("`{key}` is not a system key");
            Self::unknown(at, problem, suggest(key, ["consumer", "clientIp"]), report)
        }
    }

    /// Warns that the condition never matches, and returns [`Self::Unknown`].
    fn unknown(at: &Place, problem: impl Display, help: impl Display, report: &mut Report) -> Self {
        report.warn("never-matches", at, format_args!("this condition never matches: {problem}"), help);
        Self::Unknown
    }
}
