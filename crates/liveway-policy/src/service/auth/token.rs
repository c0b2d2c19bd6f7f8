//! A shared token, in the forms in which JoyLive sends and accepts it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderValue;
use subtle::ConstantTimeEq;

use super::after_scheme;
use crate::diagnostic::Report;
use crate::format::{At, Secret};

const SCHEME: &str = "Basic";

/// Its header values are marked as sensitive, so they are neither printed nor indexed by HTTP/2.
#[derive(Debug)]
pub struct Token {
    pub(super) secret: Secret,
    bare: HeaderValue,
    with_scheme: HeaderValue,
}

impl Token {
    /// Returns `None` only after reporting an error.
    pub(super) fn compile(secret: &At<Secret>, report: &mut Report) -> Option<Self> {
        let token = Self::new(secret);
        if token.is_none() {
            let message = "the token cannot be sent in a header";
            report.error("wrong-type", &secret.at, message, "remove line ends, and spaces around it");
        }
        if secret.expose().starts_with(b"${") {
            let message = "variables are not expanded, so this text is the token";
            report.warn("no-effect", &secret.at, message, "write the token itself");
        }
        token
    }

    fn new(secret: &Secret) -> Option<Self> {
        let text = secret.expose();
        if text.trim_ascii() != text {
            return None;
        }

        let mut bare = HeaderValue::from_bytes(text).ok()?;
        // JoyLive takes a token that starts with the scheme to be a whole header value.
        let mut with_scheme = if text.starts_with(SCHEME.as_bytes()) {
            bare.clone()
        } else {
            format!("{SCHEME} {}", BASE64_STANDARD.encode(text)).try_into().ok()?
        };
        bare.set_sensitive(true);
        with_scheme.set_sensitive(true);
        Some(Self { secret: secret.clone(), bare, with_scheme })
    }

    /// The value that a caller sends.
    #[inline]
    pub fn header_value(&self, with_scheme: bool) -> &HeaderValue {
        if with_scheme { &self.with_scheme } else { &self.bare }
    }

    /// Whether a header's `value` is the token. The time taken does not show how much of it is right.
    pub(super) fn is_in(&self, value: &[u8], may_have_scheme: bool) -> bool {
        let is_token = |candidate: &[u8]| bool::from(candidate.ct_eq(self.secret.expose()));
        if is_token(value) {
            return true;
        }
        let Some(rest) = after_scheme(value, SCHEME).filter(|_| may_have_scheme) else { return false };

        let decoded = BASE64_STANDARD.decode(rest).unwrap_or_default();
        let after_user = decoded.iter().position(|&byte| byte == b':').map(|colon| &decoded[colon + 1..]);
        is_token(&decoded) || after_user.is_some_and(is_token) || is_token(rest)
    }
}
