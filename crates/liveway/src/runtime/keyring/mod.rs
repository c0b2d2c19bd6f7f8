//! The keys with which this process signs and verifies JWTs under one policy.
//!
//! They are opened when the policy is loaded. A key that the process is sure to need stops the load if it cannot be
//! used: that of its own service, or of an entry that names it. Any other refuses only the requests that need it.

#[cfg(feature = "jwt")]
mod claims;
#[cfg(feature = "jwt")]
mod files;
#[cfg(feature = "jwt")]
mod jwt;
#[cfg(not(feature = "jwt"))]
#[path = "disabled.rs"]
mod jwt;

use std::path::PathBuf;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use liveway_policy::load::Policy;
use liveway_policy::service::{Authentication, CredentialKind, Jwt, JwtKey, Proof, Service};
use liveway_policy::{Diagnostics, Map, Severity};

use self::jwt::{Signer, Verifier};

/// Keys by the [id](Jwt::id) of their settings. One that cannot be used has the cause in its place.
type Keys<T> = Map<usize, Result<T, String>>;

#[derive(Default)]
pub(crate) struct Keyring {
    signers: Keys<Signer>,
    verifiers: Keys<Verifier>,
    /// The headers in which this process's own callers send their credentials.
    pub(crate) own_headers: Vec<HeaderName>,
}

/// Opens keys, and gathers the faults of those that are needed.
pub(crate) struct KeyOpener<'a> {
    /// Where a key file is looked for if it is not beside its document.
    folders: &'a [PathBuf],
    /// The time since 1970. A credential that has ended by then needs no key.
    now: Duration,
    severity: Severity,
    pub(crate) faults: Diagnostics,
}

impl Keyring {
    /// The keys of the process `name`.
    pub(crate) fn open(policy: &Policy, name: &str, mut opener: KeyOpener<'_>) -> Result<Self, Diagnostics> {
        let own_name = policy.service_name(name);
        let mut keyring = Self::default();

        for service in &policy.services.list {
            let is_own = service.name == own_name;
            // Any process may provide an interface.
            if is_own || service.is_interface() {
                keyring.verifiers.extend(opener.verifiers(service, is_own));
            }
            for authentication in &service.authentications {
                keyring.signers.extend(opener.signers(authentication, name));
                if is_own {
                    keyring.own_headers.extend_from_slice(&authentication.headers);
                }
            }
        }
        if opener.faults.is_empty() { Ok(keyring) } else { Err(opener.faults) }
    }

    /// The value that carries a JWT of this process, or why there is none. `now` is the time since 1970.
    pub(crate) fn sign(&self, jwt: &Jwt, with_scheme: bool, now: Duration) -> Result<HeaderValue, String> {
        match self.signers.get(&jwt.id) {
            Some(Ok(signer)) => signer.header_value(with_scheme, now),
            Some(Err(cause)) => Err(cause.clone()),
            None => Err("its credential had ended when the policy was loaded".to_owned()),
        }
    }

    /// Checks that `token` is a JWT of `caller` for this service. The error is for that caller to read.
    pub(crate) fn verify(
        &self,
        jwt: &Jwt,
        token: &[u8],
        caller: &str,
        now: Duration,
    ) -> Result<(), &'static str> {
        match self.verifiers.get(&jwt.id) {
            Some(Ok(verifier)) => verifier.verify(token, caller, now),
            _ => Err("The service cannot open its key."),
        }
    }
}

impl<'a> KeyOpener<'a> {
    /// Faults get this `severity`.
    pub(crate) fn new(folders: &'a [PathBuf], now: Duration, severity: Severity) -> Self {
        Self { folders, now, severity, faults: Diagnostics::default() }
    }

    /// The keys with which `service` verifies its callers' JWTs.
    pub(crate) fn verifiers(&mut self, service: &Service, are_needed: bool) -> Keys<Verifier> {
        let mut keys = Keys::default();
        for (_, proof) in service.authentications.iter().flat_map(|authentication| authentication.proofs()) {
            for jwt in unended_jwts(proof, self.now) {
                let key = Verifier::open(jwt, self.folders);
                if are_needed && let Err(cause) = &key {
                    self.report(
                        jwt,
                        Role::Verifying,
                        format!("`{}` cannot verify JWTs: {cause}", service.name),
                    );
                }
                keys.insert(jwt.id, key);
            }
        }
        keys
    }

    /// The keys with which the process `name` signs for a service.
    fn signers(&mut self, authentication: &Authentication, name: &str) -> Keys<Signer> {
        let mut keys = Keys::default();
        let Some(proof) = authentication.proof_for(name) else { return keys };
        for jwt in unended_jwts(proof, self.now) {
            let key = Signer::open(jwt, name, self.folders, self.now);
            if authentication.names(name)
                && let Err(cause) = &key
            {
                self.report(jwt, Role::Signing, format!("`{name}` cannot sign JWTs: {cause}"));
            }
            keys.insert(jwt.id, key);
        }
        keys
    }

    fn report(&mut self, jwt: &Jwt, role: Role, message: String) {
        let at = match (&jwt.key, role) {
            (JwtKey::Files { private: Some(file), .. }, Role::Signing)
            | (JwtKey::Files { public: Some(file), .. }, Role::Verifying) => &file.at,
            _ => &jwt.at,
        };
        let help = "a key must be in place when the policy is loaded. `openssl pkcs8 -topk8 -nocrypt` converts a private one";
        let fault = Diagnostics::at(at, self.severity, "unusable-key", message, help);
        self.faults = std::mem::take(&mut self.faults).and(fault);
    }
}

#[derive(Clone, Copy)]
enum Role {
    Signing,
    Verifying,
}

fn unended_jwts(proof: &Proof, now: Duration) -> impl Iterator<Item = &Jwt> {
    let unended = proof
        .credentials()
        .iter()
        .filter(move |credential| u128::from(credential.period.end) > now.as_millis());
    unended.filter_map(|credential| match &credential.kind {
        CredentialKind::Jwt(jwt) => Some(jwt),
        CredentialKind::Token(_) => None,
    })
}
