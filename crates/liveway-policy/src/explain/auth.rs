//! What a gateway would make of its client's credential, and which it would send itself.

use http::header::AUTHORIZATION;

use super::explorer::Explorer;
use crate::draw::{Draw, Step};
use crate::keys::Keys;
use crate::refusal::{Reason, Refusal};
use crate::request::Request;
use crate::route::RouteQuery;
use crate::service::{CredentialKind, EffectivePolicy, Proof};

/// Checks a client that says it is `caller`, at `now` in milliseconds since 1970. A name that it proves goes into `keys`.
pub(super) fn check_client(
    policy: &EffectivePolicy,
    caller: &str,
    request: &Request<'_>,
    keys: &mut Keys,
    now: u64,
    explorer: &mut Explorer,
) -> Result<(), Refusal> {
    let Some(authentication) = &policy.authentication else { return Ok(()) };
    let Some(credential) = authentication.verify(caller, request.headers, now, |_, _| Ok(()))? else {
        explorer.note(Step::Authentication, format_args!("the client needs no credential"));
        return Ok(());
    };

    keys.consumer = caller.into();
    let proof = match credential.kind {
        CredentialKind::Token(_) => "a valid token",
        CredentialKind::Jwt(_) => "a JWT, which is taken to be valid,",
    };
    explorer.note(Step::Authentication, format_args!("the client has {proof} in `{}`", credential.header));
    Ok(())
}

/// Says which credential the gateway sends to the service.
pub(super) fn note_own_credential(
    query: &RouteQuery<'_>,
    now: u64,
    explorer: &mut Explorer,
) -> Result<(), Refusal> {
    let Some(authentication) = &query.effective.authentication else { return Ok(()) };
    let name = &query.here.name;
    let service = &query.service.name;
    let mut note = |text: String| explorer.note(Step::Authentication, format_args!("{text}"));

    match authentication.proof_for(name) {
        None => note(format!("`{service}` does not admit `{name}`, and will refuse the call")),
        Some(Proof::Name) => note(format!("`{service}` admits `{name}` on its name alone")),
        Some(proof) => {
            let credential = proof.current(now).next().ok_or(Reason::NoCredential)?;
            let header = &credential.header;
            note(match &credential.kind {
                _ if header == AUTHORIZATION && query.request.headers.contains_key(header) => {
                    format!(
                        "the client's own `{header}` goes to `{service}`, in place of the credential of `{name}`"
                    )
                }
                CredentialKind::Token(_) => format!("`{name}` sends its token in `{header}`"),
                CredentialKind::Jwt(jwt) => {
                    format!("`{name}` sends a JWT in `{header}`, signed with {}", jwt.signature)
                }
            });
        }
    }
    Ok(())
}
