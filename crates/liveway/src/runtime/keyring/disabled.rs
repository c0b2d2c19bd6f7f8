//! Without the `jwt` feature no key can be opened, so every JWT is refused.

use std::path::PathBuf;
use std::time::Duration;

use http::HeaderValue;
use liveway_policy::service::Jwt;

const NOT_BUILT: &str = "liveway is built without its `jwt` feature";

pub(crate) enum Signer {}

pub(crate) enum Verifier {}

impl Signer {
    pub(super) fn open(_: &Jwt, _: &str, _: &[PathBuf], _: Duration) -> Result<Self, String> {
        Err(NOT_BUILT.to_owned())
    }

    pub(super) fn header_value(&self, _: bool, _: Duration) -> Result<HeaderValue, String> {
        match *self {}
    }
}

impl Verifier {
    pub(super) fn open(_: &Jwt, _: &[PathBuf]) -> Result<Self, String> {
        Err(NOT_BUILT.to_owned())
    }

    pub(super) fn verify(&self, _: &[u8], _: &str, _: Duration) -> Result<(), &'static str> {
        match *self {}
    }
}
