//! Which responses a retry policy or a breaker counts as failures.

use std::borrow::Cow;
use std::sync::Arc;

use http::HeaderMap;
use http::header::CONTENT_TYPE;
use percent_encoding::percent_decode;
use serde_json::Value as Json;

use crate::Text;
use crate::diagnostic::{Report, suggest};
use crate::format::resilience::BodyPolicy;
use crate::format::{List, Opt};
use crate::property::BodyPath;
use crate::request::{form_decode, header_text};

/// The fields that retry policies and breakers share.
pub(super) struct Listed<'a> {
    pub(super) codes: &'a List<Text>,
    pub(super) messages: &'a List<Text>,
    pub(super) exceptions: &'a List<Text>,
    pub(super) code_policy: &'a Opt<Arc<BodyPolicy>>,
    pub(super) message_policy: &'a Opt<Arc<BodyPolicy>>,
    pub(super) code_parser: &'a Opt<Text>,
    pub(super) code_expression: &'a Opt<Text>,
}

#[derive(Debug, Default)]
pub struct FailureTest {
    codes: List<Text>,
    /// The codes that are numbers.
    statuses: Vec<u16>,
    messages: List<Text>,
    exceptions: List<Text>,
    code: Option<Extraction>,
    message: Option<Extraction>,
}

#[derive(Debug)]
struct Extraction {
    path: BodyPath,
    statuses: Vec<u16>,
    media_types: Vec<Text>,
}

/// A response, as far as it has been read.
#[derive(Clone, Copy, Debug)]
pub struct Answer<'a> {
    pub status: u16,
    /// For a gRPC call, its status.
    pub grpc: Option<u16>,
    /// The headers or, for gRPC, the fields that held the status.
    pub fields: &'a HeaderMap,
    pub body: Option<&'a Json>,
}

fn numbers(list: &[Text]) -> Vec<u16> {
    list.iter().filter_map(|code| code.trim().parse().ok()).collect()
}

fn media_type(content_type: &str) -> &str {
    content_type.split(';').next().unwrap_or_default().trim()
}

impl Extraction {
    fn compile(policy: &BodyPolicy, report: &mut Report) -> Option<Self> {
        let (Some(parser), Some(expression)) = (policy.parser.given(), policy.expression.given()) else {
            if policy.parser.given().is_some() || policy.expression.given().is_some() {
                report.warn(
                    "no-effect",
                    &policy.at,
                    "no body is read without both a `parser` and an `expression`",
                    "give both",
                );
            }
            return None;
        };
        let path = match parser.to_ascii_lowercase().as_str() {
            "jsonpath" => BodyPath::json(expression),
            "valuepath" | "javapath" => BodyPath::properties(expression),
            _ => {
                let message =
                    format_args!("the parser `{}` is not implemented, so no body is read", parser.value);
                report.warn("unknown-value", &parser.at, message, suggest(parser, ["JsonPath", "ValuePath"]));
                return None;
            }
        };
        let refuse = |cause| {
            report.error(
                "bad-expression",
                &expression.at,
                format_args!("not a path: {cause}"),
                "write one such as `$.code`",
            )
        };
        let media_types = policy.content_types.iter().map(|kind| media_type(kind).into()).collect();
        Some(Self { path: path.map_err(refuse).ok()?, statuses: numbers(&policy.statuses), media_types })
    }

    fn applies(&self, answer: &Answer<'_>) -> bool {
        let (status, ok) = answer.grpc.map_or((answer.status, 200), |code| (code, 0));
        let kind = answer.fields.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).map_or("", media_type);
        (status == ok || self.statuses.is_empty() || self.statuses.contains(&status))
            && (answer.grpc.is_some()
                || self.media_types.is_empty()
                || self.media_types.iter().any(|own| own.eq_ignore_ascii_case(kind)))
    }

    fn read<'a>(&self, answer: &Answer<'a>) -> Option<Cow<'a, str>> {
        self.path.find(answer.body.filter(|_| self.applies(answer))?)
    }
}

impl FailureTest {
    pub(super) fn compile(listed: Listed<'_>, report: &mut Report) -> Self {
        let old = listed.code_expression.as_ref().map(|expression| BodyPolicy {
            at: expression.at.clone(),
            parser: listed.code_parser.clone(),
            expression: listed.code_expression.clone(),
            ..BodyPolicy::default()
        });
        let code = listed.code_policy.value().map(|policy| &**policy).or(old.as_ref());
        Self {
            codes: listed.codes.clone(),
            statuses: numbers(listed.codes),
            messages: listed.messages.clone(),
            exceptions: listed.exceptions.clone(),
            code: code
                .and_then(|policy| Extraction::compile(policy, report))
                .filter(|_| !listed.codes.is_empty()),
            message: listed
                .message_policy
                .value()
                .and_then(|policy| Extraction::compile(policy, report))
                .filter(|_| !listed.messages.is_empty()),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.codes.is_empty() && self.messages.is_empty() && self.exceptions.is_empty()
    }

    /// Whether the verdict on this response may depend on its body.
    #[inline]
    pub fn wants_body(&self, answer: &Answer<'_>) -> bool {
        self.code.iter().chain(&self.message).any(|extraction| extraction.applies(answer))
    }

    pub fn fails(&self, answer: &Answer<'_>) -> bool {
        let by_code = match self.code.as_ref().and_then(|code| code.read(answer)) {
            Some(code) => self.codes.iter().any(|listed| *listed == code),
            None => self.statuses.iter().any(|&listed| match answer.grpc {
                Some(code) => listed == code || listed == answer.status && listed != 200,
                None => listed == answer.status,
            }),
        };
        by_code
            || !self.messages.is_empty() && self.fails_by_message(answer)
            || !self.exceptions.is_empty() && self.fails_by_exception(answer)
    }

    fn fails_by_message(&self, answer: &Answer<'_>) -> bool {
        let listed = |message: &str| self.messages.iter().any(|part| message.contains(part.as_str()));
        if let Some(message) = self.message.as_ref().and_then(|message| message.read(answer)) {
            return listed(&message);
        }
        answer
            .fields
            .get("x-exception-message")
            .is_some_and(|message| listed(&form_decode(&header_text(message))))
            || answer
                .fields
                .get("grpc-message")
                .is_some_and(|message| listed(&percent_decode(message.as_bytes()).decode_utf8_lossy()))
    }

    fn fails_by_exception(&self, answer: &Answer<'_>) -> bool {
        let lines =
            answer.fields.get_all("x-exception-names").into_iter().filter_map(|line| line.to_str().ok());
        lines
            .flat_map(|line| line.split(','))
            .any(|name| self.exceptions.iter().any(|listed| listed == name.trim()))
    }
}
