//! Authentication: which callers a service admits, and what proves who they are.
//!
//! Both sides read the policy of the service that is called. The cryptography of JWTs is left to the caller of
//! these functions, since it needs key files.

mod compile;
mod credential;
mod jwt;
mod token;

use http::{HeaderMap, HeaderName};

pub(super) use self::compile::Authentications;
pub use self::credential::{Credential, CredentialKind};
pub use self::jwt::{Jwt, JwtKey, KeyFile, Signature};
pub use self::token::Token;
use crate::refusal::{Reason, Refusal};
use crate::{Map, Text};

/// The callers that a service admits.
#[derive(Debug)]
pub struct Authentication {
    /// By the caller's name, in its exact case.
    named: Map<Text, Proof>,
    /// For a caller with any other name, or with none.
    others: Option<Proof>,
    /// Every header that a credential is in.
    pub headers: Vec<HeaderName>,
    /// The `WWW-Authenticate` of a refusal.
    challenge: &'static str,
}

/// What one caller must show.
#[derive(Debug)]
pub enum Proof {
    /// Its name is enough.
    Name,
    /// Any one of these that is current. The latest to start is first.
    Credentials(Vec<Credential>),
}

impl Proof {
    pub fn credentials(&self) -> &[Credential] {
        match self {
            Self::Name => &[],
            Self::Credentials(credentials) => credentials,
        }
    }

    /// The credentials that are in use at `now`, in milliseconds since 1970. A caller sends the first.
    pub fn current(&self, now: u64) -> impl Iterator<Item = &Credential> {
        self.credentials().iter().filter(move |credential| credential.is_current(now))
    }
}

impl Authentication {
    /// What `caller` must show, if it is admitted at all. One that is named cannot fall back on what others show.
    #[inline]
    pub fn proof_for(&self, caller: &str) -> Option<&Proof> {
        self.named.get(caller).or(self.others.as_ref())
    }

    /// Whether the policy has an entry for this very caller.
    pub fn names(&self, caller: &str) -> bool {
        self.named.contains_key(caller)
    }

    /// What each caller must show. `None` stands for those that are not named.
    pub fn proofs(&self) -> impl Iterator<Item = (Option<&str>, &Proof)> {
        let named = self.named.iter().map(|(name, proof)| (Some(name.as_str()), proof));
        named.chain(self.others.iter().map(|proof| (None, proof)))
    }

    /// Checks a request that says it is from `caller`, and returns the credential that proves it, if one is needed.
    ///
    /// `now` is in milliseconds since 1970. `verify_jwt` says what is wrong with a JWT, and must not quote it.
    pub fn verify(
        &self,
        caller: &str,
        headers: &HeaderMap,
        now: u64,
        verify_jwt: impl Fn(&Jwt, &[u8]) -> Result<(), &'static str>,
    ) -> Result<Option<&Credential>, Refusal> {
        let proof = match self.proof_for(caller) {
            Some(Proof::Name) => return Ok(None),
            Some(proof) => proof,
            None if caller.is_empty() => {
                return Err(self.refusal("The request names no caller in `x-service-consumer`."));
            }
            None => return Err(self.refusal("The service does not admit this caller.")),
        };

        let mut cause = None;
        for credential in proof.current(now) {
            let Some(value) = headers.get(&credential.header) else { continue };
            match credential.verify(value.as_bytes(), &verify_jwt) {
                Ok(()) => return Ok(Some(credential)),
                // During a rotation, most of the credentials are simply not the one that was sent.
                Err(fault) if cause.is_none_or(|earlier| earlier == Credential::WRONG) => cause = Some(fault),
                Err(_) => {}
            }
        }

        Err(match (cause, proof.current(now).next()) {
            (Some(cause), _) => self.refusal(cause),
            (None, Some(newest)) => {
                self.refusal(&format!("The request has no credential in `{}`.", newest.header))
            }
            (None, None) => self.refusal("None of this caller's credentials is current."),
        })
    }

    #[cold]
    fn refusal(&self, cause: &str) -> Refusal {
        Refusal::from(Reason::Unauthenticated).because(cause).with_challenge(self.challenge)
    }
}

/// What follows `scheme` and a space in an `Authorization` header. The scheme's case does not count.
fn after_scheme<'a>(value: &'a [u8], scheme: &str) -> Option<&'a [u8]> {
    let (start, rest) = value.split_at_checked(scheme.len())?;
    rest.strip_prefix(b" ").filter(|_| start.eq_ignore_ascii_case(scheme.as_bytes()))
}
