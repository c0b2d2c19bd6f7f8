//! Compiles a service's authentication, from today's form and from that of JoyLive 1.3 to 1.8.

use std::cmp::Reverse;
use std::sync::Arc;

use http::header::AUTHORIZATION;

use super::credential::{Credential, CredentialKind};
use super::jwt::Jwt;
use super::token::Token;
use super::{Authentication, Proof};
use crate::compiler::Compiler;
use crate::diagnostic::Report;
use crate::format::auth::{self as written, AuthPolicy, AuthType, KeyStore};
use crate::format::service::{Service, ServicePolicy};
use crate::format::{At, Confidential, List};
use crate::{Map, Text};

/// The authentications of one service, while its effective policies are compiled.
pub(in crate::service) struct Authentications {
    audiences: Arc<[Text]>,
    /// Today's form, which covers the whole service.
    of_service: Option<Arc<Authentication>>,
    /// The old form stands in a `servicePolicy`. Each is compiled once, however many paths inherit it.
    of_policies: Vec<(Arc<Confidential<AuthPolicy>>, Arc<Authentication>)>,
}

impl Authentications {
    pub(in crate::service) fn of_service(service: &Service, compiler: &mut Compiler) -> Self {
        let names = service.name.iter().chain(service.aliases.iter());
        let audiences = names.map(|name| name.value.clone()).collect();
        let mut compiled = Self { audiences, of_service: None, of_policies: Vec::new() };

        let report = &mut compiler.report;
        if !service.authorized.is_true() {
            warn_if_unused(service, report);
            return compiled;
        }

        let shared = service.auth_policy.value().and_then(|policy| open_one(policy, report));
        let named = service.auth_policies.value().map_or(&[][..], |policies| open_list(policies, report));
        if service.auth_policy.is_none() && service.auth_policies.is_none() {
            let at = service.authorized.at(&service.at);
            report.warn(
                "no-effect",
                at,
                "with no `authPolicies`, every caller is refused",
                "add one for each caller",
            );
        }
        compiled.of_service = Some(compiled.compile(named, shared, compiler));
        compiled
    }

    /// The authentication of an effective policy.
    pub(in crate::service) fn of_policy(
        &mut self,
        policy: &ServicePolicy,
        compiler: &mut Compiler,
    ) -> Option<Arc<Authentication>> {
        let Some(At { value: old, at }) = policy.auth_policy.as_ref() else { return self.of_service.clone() };
        if self.of_service.is_some() {
            let message = "this is ignored: the service is `authorized`, and its own `authPolicy` counts";
            compiler.report.warn(
                "duplicate",
                at,
                message,
                "remove it once no caller is older than JoyLive 1.9",
            );
            return self.of_service.clone();
        }

        if let Some((_, compiled)) = self.of_policies.iter().find(|(known, _)| Arc::ptr_eq(known, old)) {
            return Some(compiled.clone());
        }
        let shared = open_one(old, &mut compiler.report);
        let compiled = self.compile(&[], shared, compiler);
        self.of_policies.push((old.clone(), compiled.clone()));
        Some(compiled)
    }

    /// All that have been compiled, each once.
    pub(in crate::service) fn into_all(self) -> Vec<Arc<Authentication>> {
        self.of_service
            .into_iter()
            .chain(self.of_policies.into_iter().map(|(_, compiled)| compiled))
            .collect()
    }

    fn compile(
        &self,
        entries: &[AuthPolicy],
        shared: Option<&AuthPolicy>,
        compiler: &mut Compiler,
    ) -> Arc<Authentication> {
        let mut named = Map::default();
        for entry in entries {
            let proof = self.proof(entry, compiler);
            let report = &mut compiler.report;
            let Some(name) = entry.application.given() else {
                report.warn(
                    "never-matches",
                    &entry.at,
                    "this has no `application`",
                    "name the caller, or make it `authPolicy`",
                );
                continue;
            };
            if named.insert(name.value.clone(), proof).is_some() {
                report.warn(
                    "duplicate",
                    &name.at,
                    format_args!("`{}` is given twice", name.value),
                    "keep one: the later counts",
                );
            }
        }

        let mut others = None;
        if let Some(shared) = shared {
            let proof = self.proof(shared, compiler);
            match shared.application.given() {
                Some(name) => _ = named.entry(name.value.clone()).or_insert(proof),
                None => others = Some(proof),
            }
        }

        let credentials: Vec<_> = named.values().chain(&others).flat_map(Proof::credentials).collect();
        let mut headers: Vec<_> = credentials.iter().map(|credential| credential.header.clone()).collect();
        headers.sort_by(|one, other| one.as_str().cmp(other.as_str()));
        headers.dedup();
        let challenge = challenge(&credentials);
        Arc::new(Authentication { named, others, headers, challenge })
    }

    fn proof(&self, policy: &AuthPolicy, compiler: &mut Compiler) -> Proof {
        let kind = policy.kind.get().unwrap_or(AuthType::None);
        let listed = match kind {
            AuthType::None => {
                warn_if_credentials_are_unused(policy, &mut compiler.report);
                return Proof::Name;
            }
            AuthType::Token => &policy.tokens,
            AuthType::Jwt => &policy.jwts,
        };

        let (list, default_store) =
            if listed.is_empty() { (&policy.params, KeyStore::File) } else { (listed, KeyStore::Classpath) };
        if kind == AuthType::Jwt && listed.is_empty() {
            let message = "JoyLive discards a JWT's `params`: it admits everyone, and sends nothing";
            compiler.report.java(&policy.at, message, "write `jwtPolicies`");
        }

        let mut credentials: Vec<_> = list
            .iter()
            .filter_map(|written| self.credential(written, kind, default_store, compiler))
            .collect();
        if list.is_empty() {
            let help = format_args!("add `{kind}Policies`");
            compiler.report.warn(
                "no-effect",
                &policy.at,
                "there is no credential, so this admits nobody",
                help,
            );
        }
        credentials.sort_by_key(|credential| Reverse(credential.period.start));
        Proof::Credentials(credentials)
    }

    fn credential(
        &self,
        written: &written::Credential,
        kind: AuthType,
        default_store: KeyStore,
        compiler: &mut Compiler,
    ) -> Option<Credential> {
        let kind = if kind == AuthType::Jwt {
            CredentialKind::Jwt(Jwt::compile(written, default_store, &self.audiences, compiler)?)
        } else if let Some(token) = written.token.as_ref() {
            CredentialKind::Token(Token::compile(token, &mut compiler.report)?)
        } else {
            compiler.report.warn(
                "no-effect",
                &written.at,
                "with no `token`, this admits nobody",
                "set `token`",
            );
            return None;
        };
        Credential::compile(written, kind, &mut compiler.report)
    }
}

fn warn_if_unused(service: &Service, report: &mut Report) {
    let places = [
        service.auth_policy.as_ref().map(|policy| &policy.at),
        service.auth_policies.as_ref().map(|list| &list.at),
    ];
    for at in places.into_iter().flatten() {
        report.warn(
            "no-effect",
            at,
            "authentication is not applied",
            "set `authorized: true`, or remove this",
        );
    }
}

fn open_one<'a>(written: &'a Confidential<AuthPolicy>, report: &mut Report) -> Option<&'a AuthPolicy> {
    let policy = written.open(report)?;
    check_type(policy, written.has_unknown_field(), report);
    Some(policy)
}

fn open_list<'a>(written: &'a Confidential<List<AuthPolicy>>, report: &mut Report) -> &'a [AuthPolicy] {
    let policies = written.open(report).map_or(&[][..], |policies| policies);
    for policy in policies {
        check_type(policy, written.has_unknown_field(), report);
    }
    policies
}

/// With no `type` a caller's name is enough, as in JoyLive. That must not come of a credential that is misplaced.
fn check_type(policy: &AuthPolicy, is_near_unknown_field: bool, report: &mut Report) {
    if policy.kind.is_some() {
        return;
    }
    let message = "with no `type`, this admits callers that show no credential";
    let help =
        "write `token` or `jwt`, with `tokenPolicies` or `jwtPolicies`; or `none`, if the name is enough";
    if has_credentials(policy) || is_near_unknown_field {
        report.error("missing-field", &policy.at, message, help);
    } else {
        report.warn("missing-field", &policy.at, message, help);
    }
}

fn warn_if_credentials_are_unused(policy: &AuthPolicy, report: &mut Report) {
    if policy.kind.is_some() && has_credentials(policy) {
        report.warn(
            "no-effect",
            &policy.at,
            "the type `none` asks for no credential",
            "write `token` or `jwt`",
        );
    }
}

fn has_credentials(policy: &AuthPolicy) -> bool {
    [&policy.tokens, &policy.jwts, &policy.params].iter().any(|list| !list.is_empty())
}

/// The scheme that a client could answer with. A header other than `Authorization` has no standard one.
fn challenge(credentials: &[&Credential]) -> &'static str {
    let in_authorization = || credentials.iter().filter(|credential| credential.header == AUTHORIZATION);
    if in_authorization().any(|credential| matches!(credential.kind, CredentialKind::Jwt(_))) {
        "Bearer"
    } else if in_authorization().next().is_some() {
        r#"Basic realm="liveway""#
    } else {
        "Liveway"
    }
}
