//! What proves who a caller is.

use std::path::Path;
use std::time::{Duration, SystemTime};

use super::fields::Fields;

/// A token, or a key for JWTs. Give it to [`Service::caller`](super::Service::caller) in both the caller and the service.
///
/// ```
/// # use liveway::policy::{Credential, Service};
/// # let token = String::from("from a secret store");
/// let orders = Service::new("orders")
///     .caller("storefront", [Credential::token(&token).header("x-caller-token")])
///     .caller("reports", [Credential::jwt_files("ES256", "keys/reports.pem", "keys/reports.pub.pem")]);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Credential {
    /// The `type` of its policy.
    kind: &'static str,
    fields: Fields,
}

impl Credential {
    /// A token that both sides know.
    pub fn token(token: &str) -> Self {
        Self { kind: "token", fields: Fields::default().with("token", token) }
    }

    /// JWTs that are signed with HS256 and a secret that both sides know. They need the `jwt` feature.
    pub fn jwt_secret(secret: &str) -> Self {
        Self { kind: "jwt", fields: Fields::default().with("algorithm", "HS256").with("secretKey", secret) }
    }

    /// JWTs that are signed with `RS256`, `RS384`, `RS512`, `ES256` or `ES384`. Only the caller opens `private_key`,
    /// and only the service opens `public_key`. They need the `jwt` feature.
    pub fn jwt_files(algorithm: &str, private_key: impl AsRef<Path>, public_key: impl AsRef<Path>) -> Self {
        let fields = Fields::default()
            .with("algorithm", algorithm)
            .with("keyStore", "file")
            .with("privateKey", private_key.as_ref().to_string_lossy())
            .with("publicKey", public_key.as_ref().to_string_lossy());
        Self { kind: "jwt", fields }
    }

    /// Sends it in this header, in place of `Authorization`.
    pub fn header(self, name: &str) -> Self {
        Self { fields: self.fields.with("key", name), ..self }
    }

    /// Sets for how long each JWT is valid: at least 5 minutes, and 15 by default.
    pub fn lifetime(self, lifetime: Duration) -> Self {
        Self { fields: self.fields.with_time("expireTime", lifetime), ..self }
    }

    /// Uses it only from `time` on. A caller sends the current credential that started last.
    pub fn starts_at(self, time: SystemTime) -> Self {
        Self { fields: self.fields.with("startTime", millis_since_1970(time)), ..self }
    }

    /// Uses it only before `time`.
    pub fn ends_at(self, time: SystemTime) -> Self {
        Self { fields: self.fields.with("endTime", millis_since_1970(time)), ..self }
    }

    /// One caller's policy. It has the type of its first credential, and any of the other type is reported as unusable.
    pub(super) fn policy_of(credentials: impl IntoIterator<Item = Self>) -> Fields {
        let credentials: Vec<_> = credentials.into_iter().collect();
        let kind = credentials.first().map_or("token", |first| first.kind);
        let list = format!("{kind}Policies");
        let policy = Fields::default().with("type", kind);
        credentials.into_iter().fold(policy, |policy, credential| policy.with_item(&list, credential.fields))
    }
}

/// It is at least 1, since 0 would set no bound.
fn millis_since_1970(time: SystemTime) -> i64 {
    let millis = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis();
    i64::try_from(millis).unwrap_or(i64::MAX).max(1)
}
