//! JoyLive's authentication: which callers a service admits, and what proves who they are.

use super::secret::Secret;
use super::time::Millis;
use super::value::{List, Opt};
use crate::Text;

choice! {
    /// What proves who a caller is.
    AuthType {
        None ["none"],
        Token ["token"],
        Jwt ["jwt"],
    }
}

choice! {
    /// What the path of a key file is relative to.
    KeyStore {
        File ["file"],
        Classpath ["classpath"],
    }
}

object! {
    /// How one caller, or any other, proves who it is.
    AuthPolicy {
        /// The caller's name, in its exact case.
        application ["application"]: Opt<Text>,
        /// With `none`, the caller's name is enough.
        kind ["type"]: Opt<AuthType>,
        /// The tokens, for the type `token`.
        tokens ["tokenPolicies"]: List<Credential>,
        /// The keys, for the type `jwt`.
        jwts ["jwtPolicies"]: List<Credential>,
        /// The tokens or the keys, if neither list has any.
        params ["params"]: List<Credential>,
    }
    describes ["id", "name", "version"]
}

object! {
    /// One token or one key for JWTs, and the time in which it is used.
    Credential {
        /// The header that carries it; `Authorization` if absent.
        header ["key", "~token.key"]: Opt<Text>,
        /// The token's text.
        token ["token"]: Opt<Secret>,
        /// HS or RS with 256, 384 or 512, or ES with 256 or 384; HS256 if absent.
        algorithm ["algorithm", "~jwt.algorithm"]: Opt<Text>,
        /// The text of the secret, for HS.
        secret_key ["secretKey", "~jwt.secretKey"]: Opt<Secret>,
        /// The file of the key that callers sign with, for RS and ES.
        private_key ["privateKey"]: Opt<Text>,
        /// The file of the key that the service verifies with, for RS and ES.
        public_key ["publicKey"]: Opt<Text>,
        /// `classpath` for paths from the policy's folder, or `file` for paths from the working one.
        key_store ["keyStore"]: Opt<KeyStore>,
        /// Milliseconds for which a JWT is valid.
        lifetime ["expireTime"]: Opt<Millis>,
        /// From when it is used, in milliseconds since 1970.
        starts_at ["startTime"]: Opt<i64>,
        /// From when it is no longer used, in milliseconds since 1970.
        ends_at ["endTime"]: Opt<i64>,
    }
}
