//! The settings of one key for JWTs.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::Text;
use crate::compiler::Compiler;
use crate::diagnostic::{Place, Report};
use crate::format::auth::{self as written, KeyStore};
use crate::format::{Opt, Secret};
use crate::service::setting::time;

const DEFAULT_LIFETIME: Duration = Duration::from_secs(15 * 60);
/// JoyLive replaces a shorter lifetime with the default.
const MIN_LIFETIME: Duration = Duration::from_secs(5 * 60);

#[derive(Debug)]
pub struct Jwt {
    /// Tells it from the other keys of its policy.
    pub id: usize,
    pub signature: Signature,
    pub key: JwtKey,
    pub lifetime: Duration,
    /// The service's name as it is written, which a caller puts in `aud`, and then its aliases.
    pub audiences: Arc<[Text]>,
    pub at: Place,
}

/// A signature algorithm, with the bits of its hash. It is displayed as JWTs name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signature {
    Hmac(u16),
    Rsa(u16),
    Ecdsa(u16),
}

#[derive(Debug)]
pub enum JwtKey {
    Secret(Secret),
    /// A caller opens only the first, and the service only the second. So each may be absent.
    Files {
        private: Option<KeyFile>,
        public: Option<KeyFile>,
    },
}

#[derive(Debug)]
pub struct KeyFile {
    pub path: Text,
    /// Whether the path starts at the policy's folder, and not at the working one.
    pub is_beside_policy: bool,
    pub at: Place,
}

impl Jwt {
    /// Returns `None` only after reporting an error.
    pub(super) fn compile(
        written: &written::Credential,
        default_store: KeyStore,
        audiences: &Arc<[Text]>,
        compiler: &mut Compiler,
    ) -> Option<Self> {
        let report = &mut compiler.report;
        let signature = Signature::compile(written, report)?;
        let key = JwtKey::compile(written, signature, default_store, report)?;
        let lifetime = lifetime(written, report);

        compiler.jwt_count += 1;
        Some(Self {
            id: compiler.jwt_count,
            signature,
            key,
            lifetime,
            audiences: audiences.clone(),
            at: written.at.clone(),
        })
    }

    pub(super) fn secret(&self) -> Option<&Secret> {
        match &self.key {
            JwtKey::Secret(secret) => Some(secret),
            JwtKey::Files { .. } => None,
        }
    }
}

impl Signature {
    fn compile(credential: &written::Credential, report: &mut Report) -> Option<Self> {
        let Some(name) = credential.algorithm.given() else {
            report.java(&credential.at, "with no `algorithm`, JoyLive admits everyone", "write `HS256`");
            return Some(Self::Hmac(256));
        };

        let mut all = [256, 384, 512]
            .into_iter()
            .flat_map(|bits| [Self::Hmac(bits), Self::Rsa(bits), Self::Ecdsa(bits)]);
        let found =
            all.find(|signature| signature.names().iter().any(|known| known.eq_ignore_ascii_case(name)));
        match found {
            Some(signature) if !signature.names().iter().any(|known| name.value == known) => {
                report.java(
                    &name.at,
                    "JoyLive minds the case of an algorithm",
                    format_args!("write `{signature}`"),
                );
            }
            Some(_) => {}
            None => report.error(
                "unknown-value",
                &name.at,
                "unknown algorithm",
                "write HS256, HS384, HS512, RS256, RS384, RS512, ES256 or ES384",
            ),
        }
        found
    }

    /// Its name in a JWT, in Java's JWT library, and in Java's own cryptography.
    fn names(self) -> [String; 3] {
        match self {
            Self::Hmac(bits) => [format!("HS{bits}"), format!("HMAC{bits}"), format!("HmacSHA{bits}")],
            Self::Rsa(bits) => [format!("RS{bits}"), format!("RSA{bits}"), format!("SHA{bits}withRSA")],
            Self::Ecdsa(bits) => [format!("ES{bits}"), format!("ECDSA{bits}"), format!("SHA{bits}withECDSA")],
        }
    }
}

impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.names()[0])
    }
}

impl JwtKey {
    fn compile(
        credential: &written::Credential,
        signature: Signature,
        default_store: KeyStore,
        report: &mut Report,
    ) -> Option<Self> {
        let is_beside_policy = credential.key_store.get().unwrap_or(default_store) == KeyStore::Classpath;
        let file = |field: &Opt<Text>| {
            field.given().map(|path| KeyFile {
                path: path.value.clone(),
                is_beside_policy,
                at: path.at.clone(),
            })
        };

        let (key, needed) = match signature {
            Signature::Hmac(_) => (credential.secret_key.value().cloned().map(Self::Secret), "`secretKey`"),
            Signature::Rsa(_) | Signature::Ecdsa(_) => {
                let private = file(&credential.private_key);
                let public = file(&credential.public_key);
                if private.is_some() != public.is_some() {
                    report.java(
                        &credential.at,
                        "JoyLive uses a key only if both of its files are named",
                        "name both",
                    );
                }
                let has_file = private.is_some() || public.is_some();
                (has_file.then_some(Self::Files { private, public }), "`privateKey` and `publicKey`")
            }
        };
        if key.is_none() {
            let message = format_args!("{signature} needs {needed}");
            report.error("missing-field", &credential.at, message, "give the key, or correct `algorithm`");
        }
        key
    }
}

fn lifetime(credential: &written::Credential, report: &mut Report) -> Duration {
    let at = credential.lifetime.at(&credential.at);
    match time(&credential.lifetime) {
        Some(lifetime) if lifetime >= MIN_LIFETIME => return lifetime,
        Some(_) => {
            report.warn("suspicious-unit", at, "a time under 5 minutes counts as 15", "write at least 300000")
        }
        None => report.java(
            at,
            "with no `expireTime`, JoyLive's tokens have expired when they are made",
            "set it",
        ),
    }
    DEFAULT_LIFETIME
}
