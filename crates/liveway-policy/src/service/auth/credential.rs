//! One token or one key for JWTs, with its header and the time in which it is used.

use std::ops::Range;

use http::HeaderName;
use http::header::AUTHORIZATION;

use super::after_scheme;
use super::jwt::Jwt;
use super::token::Token;
use crate::diagnostic::Report;
use crate::format::auth as written;
use crate::format::{Opt, Secret};
use crate::keys::is_carrier;

/// A time before this, which is in 1973, was probably written in seconds.
const SUSPICIOUSLY_EARLY: u64 = 100_000_000_000;
/// A credential in one of these would break the request, or be removed on its way.
const HEADERS_OF_HTTP: [&str; 9] = [
    "connection",
    "content-length",
    "content-type",
    "host",
    "keep-alive",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

#[derive(Debug)]
pub struct Credential {
    pub header: HeaderName,
    /// In milliseconds since 1970.
    pub period: Range<u64>,
    pub kind: CredentialKind,
}

#[derive(Debug)]
pub enum CredentialKind {
    Token(Token),
    Jwt(Jwt),
}

impl Credential {
    /// The cause of a refusal that says nothing more about the credential.
    pub const WRONG: &str = "The credential is not valid.";

    /// Returns `None` only after reporting an error.
    pub(super) fn compile(
        written: &written::Credential,
        kind: CredentialKind,
        report: &mut Report,
    ) -> Option<Self> {
        let start = point_in_time(&written.starts_at, report).unwrap_or(0);
        let end = point_in_time(&written.ends_at, report).unwrap_or(u64::MAX);
        if end <= start {
            let at = written.ends_at.at(&written.at);
            report.warn("no-effect", at, "the credential ends before it starts", "correct the times");
        }
        Some(Self { header: header(written, report)?, period: start..end, kind })
    }

    #[inline]
    pub(super) fn is_current(&self, now: u64) -> bool {
        self.period.contains(&now)
    }

    /// Whether it is sent after `Basic` or `Bearer`. JoyLive does that only in HTTP's `Authorization`.
    #[inline]
    pub fn is_sent_with_scheme(&self, is_grpc: bool) -> bool {
        !is_grpc && self.header == AUTHORIZATION
    }

    /// The secret that the policy itself holds, if it holds one.
    pub(crate) fn secret(&self) -> Option<&Secret> {
        match &self.kind {
            CredentialKind::Token(token) => Some(&token.secret),
            CredentialKind::Jwt(jwt) => jwt.secret(),
        }
    }

    /// Checks the `value` of the credential's header.
    pub(super) fn verify(
        &self,
        value: &[u8],
        verify_jwt: impl Fn(&Jwt, &[u8]) -> Result<(), &'static str>,
    ) -> Result<(), &'static str> {
        let may_have_scheme = self.header == AUTHORIZATION;
        match &self.kind {
            CredentialKind::Token(token) if token.is_in(value, may_have_scheme) => Ok(()),
            CredentialKind::Token(_) => Err(Self::WRONG),
            CredentialKind::Jwt(jwt) => {
                verify_jwt(jwt, after_scheme(value, "Bearer").filter(|_| may_have_scheme).unwrap_or(value))
            }
        }
    }
}

fn header(credential: &written::Credential, report: &mut Report) -> Option<HeaderName> {
    let Some(name) = credential.header.given() else { return Some(AUTHORIZATION) };
    let message = match HeaderName::from_bytes(name.as_bytes()) {
        Ok(header) if is_carrier(&header) => {
            format!("`{header}` is named like a routing key, which every service passes on")
        }
        Ok(header) if HEADERS_OF_HTTP.contains(&header.as_str()) => format!("HTTP itself uses `{header}`"),
        Ok(header) => return Some(header),
        Err(_) => "this is not a header name".to_owned(),
    };
    report.error("unknown-value", &name.at, message, "choose a header of your own, such as `x-caller-token`");
    None
}

/// A time that is absent or not above 0 sets no bound.
fn point_in_time(field: &Opt<i64>, report: &mut Report) -> Option<u64> {
    let field = field.as_ref()?;
    let millis = u64::try_from(field.value).ok().filter(|&millis| millis > 0)?;
    if millis < SUSPICIOUSLY_EARLY {
        report.warn(
            "suspicious-unit",
            &field.at,
            "this time is before 1974",
            "write milliseconds since 1970",
        );
    }
    Some(millis)
}
