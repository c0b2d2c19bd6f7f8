//! Signing and verifying JWTs. Both are costly, so each side keeps the tokens that it has dealt with.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::HeaderValue;
use jsonwebtoken::crypto::{CryptoProvider, rust_crypto};
use jsonwebtoken::errors::Error;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use liveway_policy::service::{Credential, Jwt, JwtKey, KeyFile, Signature};
use liveway_policy::{Map, Text};
use parking_lot::{Mutex, RwLock};

use super::claims::{Claims, SentClaims};
use super::files::read_pem;

/// The most verified tokens that are kept for one key.
const MAX_KEPT_TOKENS: usize = 1_024;
/// A longer token is refused.
const MAX_TOKEN_BYTES: usize = 8 << 10;

/// Makes the JWTs of one caller for one service.
pub(crate) struct Signer {
    issuer: Issuer,
    latest: ArcSwap<Signed>,
    /// Held by the one call that makes the next token.
    renewing: Mutex<()>,
}

struct Issuer {
    key: EncodingKey,
    algorithm: Algorithm,
    caller: Text,
    service: Text,
    lifetime: Duration,
}

struct Signed {
    bare: HeaderValue,
    with_scheme: HeaderValue,
    /// The time since 1970.
    made_at: Duration,
}

impl Signer {
    /// Opens the key, and tries it by making the first token.
    pub(super) fn open(jwt: &Jwt, caller: &str, folders: &[PathBuf], now: Duration) -> Result<Self, String> {
        let algorithm = algorithm_of(jwt)?;
        let with_key = |key| {
            let service = jwt.audiences.first().cloned().unwrap_or_default();
            let issuer = Issuer { key, algorithm, caller: caller.into(), service, lifetime: jwt.lifetime };
            Ok(Self { latest: ArcSwap::from_pointee(issuer.sign(now)?), issuer, renewing: Mutex::default() })
        };

        match &jwt.key {
            JwtKey::Secret(secret) => EncodingKey::from_secret(secret.expose())
                .and_then(with_key)
                .map_err(|error| error.to_string()),
            JwtKey::Files { private: None, .. } => Err("the policy names no `privateKey`".to_owned()),
            JwtKey::Files { private: Some(file), .. } => use_file(file, "PRIVATE KEY", jwt, folders, |pem| {
                with_key(if is_rsa(jwt) {
                    EncodingKey::from_rsa_pem(pem)?
                } else {
                    EncodingKey::from_ec_pem(pem)?
                })
            }),
        }
    }

    /// A token that has at least half of its lifetime left, so that a server's clock may be well ahead.
    pub(super) fn header_value(&self, with_scheme: bool, now: Duration) -> Result<HeaderValue, String> {
        let is_fresh = |signed: &Signed| signed.made_at.abs_diff(now) < self.issuer.lifetime / 2;
        if !is_fresh(&self.latest.load()) {
            let _renewing = self.renewing.lock();
            if !is_fresh(&self.latest.load()) {
                self.latest.store(Arc::new(self.issuer.sign(now).map_err(|error| error.to_string())?));
            }
        }

        let signed = self.latest.load();
        Ok(if with_scheme { &signed.with_scheme } else { &signed.bare }.clone())
    }
}

impl Issuer {
    fn sign(&self, now: Duration) -> Result<Signed, Error> {
        let claims = SentClaims::new(&self.caller, &self.service, self.lifetime, now);
        let token = jsonwebtoken::encode(&Header::new(self.algorithm), &claims, &self.key)?;

        let sensitive = |text: String| {
            let mut value =
                HeaderValue::try_from(text).map_err(|_| jsonwebtoken::errors::ErrorKind::InvalidToken)?;
            value.set_sensitive(true);
            Ok::<_, Error>(value)
        };
        Ok(Signed {
            with_scheme: sensitive(format!("Bearer {token}"))?,
            bare: sensitive(token)?,
            made_at: now,
        })
    }
}

/// Checks the JWTs that were signed with one key.
pub(crate) struct Verifier {
    key: DecodingKey,
    /// It checks the algorithm and the signature. The claims are checked for each request.
    validation: Validation,
    audiences: Arc<[Text]>,
    verified: RwLock<Map<Box<[u8]>, Claims>>,
}

impl Verifier {
    pub(super) fn open(jwt: &Jwt, folders: &[PathBuf]) -> Result<Self, String> {
        let algorithm = algorithm_of(jwt)?;
        let key = match &jwt.key {
            JwtKey::Secret(secret) => {
                DecodingKey::from_secret(secret.expose()).map_err(|error| error.to_string())?
            }
            JwtKey::Files { public: None, .. } => return Err("the policy names no `publicKey`".to_owned()),
            JwtKey::Files { public: Some(file), .. } => use_file(file, "PUBLIC KEY", jwt, folders, |pem| {
                let key = if is_rsa(jwt) {
                    DecodingKey::from_rsa_pem(pem)?
                } else {
                    DecodingKey::from_ec_pem(pem)?
                };
                // Only using a key shows whether it suits the algorithm.
                jsonwebtoken::crypto::verify("", &[], &key, algorithm)?;
                Ok(key)
            })?,
        };

        let mut validation = Validation::new(algorithm);
        validation.required_spec_claims.clear();
        validation.validate_exp = false;
        validation.validate_aud = false;
        Ok(Self { key, validation, audiences: jwt.audiences.clone(), verified: RwLock::default() })
    }

    pub(super) fn verify(&self, token: &[u8], caller: &str, now: Duration) -> Result<(), &'static str> {
        if token.len() > MAX_TOKEN_BYTES {
            return Err(Credential::WRONG);
        }
        if let Some(claims) = self.verified.read().get(token) {
            return claims.check(caller, &self.audiences, now);
        }

        let decoded = jsonwebtoken::decode::<Claims>(token, &self.key, &self.validation);
        let claims = decoded.map_err(|_| Credential::WRONG)?.claims;
        claims.check(caller, &self.audiences, now)?;

        let mut verified = self.verified.write();
        if verified.len() >= MAX_KEPT_TOKENS {
            verified.clear();
        }
        verified.insert(token.into(), claims);
        Ok(())
    }
}

fn is_rsa(jwt: &Jwt) -> bool {
    matches!(jwt.signature, Signature::Rsa(_))
}

/// The algorithm as `jsonwebtoken` names it. This also makes sure that it has cryptography to use.
fn algorithm_of(jwt: &Jwt) -> Result<Algorithm, String> {
    // If the application has switched on another provider's feature, `jsonwebtoken` panics until one is chosen.
    if CryptoProvider::try_get_default().is_none() {
        let _ = rust_crypto::DEFAULT_PROVIDER.install_default();
    }
    jwt.signature.to_string().parse().map_err(|_| format!("{} is not supported", jwt.signature))
}

/// Reads a file that must hold a key with this PEM `label`, and gives its PEM to `make`.
fn use_file<T>(
    file: &KeyFile,
    label: &str,
    jwt: &Jwt,
    folders: &[PathBuf],
    make: impl FnOnce(&[u8]) -> Result<T, Error>,
) -> Result<T, String> {
    let (path, pem) = read_pem(file, label, folders)?;
    let made = if pem.tag().ends_with(label) { make(pem::encode(&pem).as_bytes()).ok() } else { None };
    made.ok_or_else(|| {
        let form =
            if label == "PUBLIC KEY" { "X.509's SubjectPublicKeyInfo" } else { "PKCS#8, not encrypted" };
        format!(
            "{} is no {} for {} in the form of {form}",
            path.display(),
            label.to_lowercase(),
            jwt.signature
        )
    })
}

#[cfg(test)]
mod tests {
    use liveway_policy::Document;
    use liveway_policy::service::CredentialKind;

    use super::*;

    const START: Duration = Duration::from_secs(1_800_000_000);
    const MINUTE: Duration = Duration::from_secs(60);

    fn both_sides() -> (Signer, Verifier) {
        let policy = "{name: svc, authorized: true, authPolicy: {type: jwt, jwtPolicies: {secretKey: s}}}";
        let loaded = liveway_policy::load::load(&[Document::new("a.yaml", policy)]).unwrap();
        let proof = loaded.policy.services.list[0].authentications[0].proof_for("").unwrap();
        let CredentialKind::Jwt(jwt) = &proof.credentials()[0].kind else { panic!("it is no JWT") };
        (Signer::open(jwt, "shop", &[], START).unwrap(), Verifier::open(jwt, &[]).unwrap())
    }

    #[test]
    fn a_token_is_renewed_at_half_of_its_life_and_a_kept_one_still_expires() {
        let (signer, verifier) = both_sides();
        let token_at = |minutes| signer.header_value(false, START + MINUTE * minutes).unwrap();
        let first = token_at(0);
        assert_eq!(token_at(7), first);
        assert_ne!(token_at(8), first);

        let verify = |caller, minutes| verifier.verify(first.as_bytes(), caller, START + MINUTE * minutes);
        assert_eq!([verify("shop", 0), verify("shop", 15)], [Ok(()), Ok(())]);
        assert_eq!(verify("shop", 16), Err("The JWT has expired."));
        assert!(verify("other", 0).is_err());
    }

    #[test]
    fn the_verified_tokens_are_bounded() {
        let (signer, verifier) = both_sides();
        for step in 0..MAX_KEPT_TOKENS as u32 + 10 {
            let now = START + MINUTE * 10 * step;
            verifier.verify(signer.header_value(false, now).unwrap().as_bytes(), "shop", now).unwrap();
        }
        assert_eq!(verifier.verified.read().len(), 10);
    }
}
