//! What a JWT says, and whether that admits its bearer. The time is an argument.

use std::time::Duration;

use liveway_policy::Text;
use serde::{Deserialize, Serialize};

/// How far two clocks may differ. A JoyLive server allows for no difference, so `iat` is set back by this.
const SKEW: Duration = Duration::from_secs(60);

/// The claims that this process sends. The times are whole seconds since 1970.
#[derive(Serialize)]
pub(super) struct SentClaims<'a> {
    iss: &'a str,
    aud: &'a str,
    iat: u64,
    exp: u64,
}

impl<'a> SentClaims<'a> {
    pub(super) fn new(caller: &'a str, service: &'a str, lifetime: Duration, now: Duration) -> Self {
        Self {
            iss: caller,
            aud: service,
            iat: now.saturating_sub(SKEW).as_secs(),
            exp: (now + lifetime).as_secs(),
        }
    }
}

/// The claims of a JWT whose signature is good. The times are seconds since 1970, and may have a fraction.
#[derive(Deserialize)]
pub(super) struct Claims {
    iss: Option<String>,
    aud: Option<Audience>,
    exp: Option<f64>,
    nbf: Option<f64>,
    iat: Option<f64>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Audience {
    One(String),
    Several(Vec<String>),
}

impl Claims {
    /// Checks that they are from `caller`, for a service with one of these `names`, and valid at `now`.
    pub(super) fn check(&self, caller: &str, names: &[Text], now: Duration) -> Result<(), &'static str> {
        let audiences = match &self.aud {
            Some(Audience::One(audience)) => std::slice::from_ref(audience),
            Some(Audience::Several(audiences)) => audiences,
            None => &[],
        };
        let is_for_service =
            audiences.iter().any(|audience| names.iter().any(|name| name.eq_ignore_ascii_case(audience)));
        let latest_start = (now + SKEW).as_secs_f64();

        if self.iss.as_deref().unwrap_or_default() != caller {
            Err("The JWT's `iss` is not the caller in `x-service-consumer`.")
        } else if !is_for_service {
            Err("The JWT's `aud` is not this service.")
        } else if self.exp.is_none() {
            Err("The JWT has no `exp`.")
        } else if self.has_expired(now) {
            Err("The JWT has expired.")
        } else if [self.nbf, self.iat].into_iter().flatten().any(|start| start > latest_start) {
            Err("The JWT is not valid yet.")
        } else {
            Ok(())
        }
    }

    fn has_expired(&self, now: Duration) -> bool {
        self.exp.is_none_or(|end| end <= now.saturating_sub(SKEW).as_secs_f64())
    }
}
