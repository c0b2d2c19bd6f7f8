//! Which requests a service allows.

use crate::compiler::Compiler;
use crate::condition::Conditions;
use crate::format::resilience::{self as written, Verdict};
use crate::keys::Keys;
use crate::refusal::{Reason, Refusal};
use crate::request::Request;

/// The permissions of one effective policy. An empty list admits every request.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Permissions(Vec<Permission>);

/// An ALLOW or a DENY, and the requests that it is about.
#[derive(Debug, PartialEq)]
struct Permission {
    verdict: Verdict,
    when: Conditions,
}

impl Permissions {
    pub(super) fn compile(written: &[written::Permission], compiler: &mut Compiler) -> Self {
        let mut permissions = Vec::new();
        for permission in written {
            permissions.extend(Permission::compile(permission, compiler));
        }
        Self(permissions)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Refuses a request that matches a DENY. If there is an ALLOW, also refuses one that matches none.
    #[inline]
    pub(super) fn check(&self, request: &Request<'_>, keys: &Keys) -> Result<(), Refusal> {
        let mut has_allow = false;
        let mut is_allowed = false;

        for Permission { verdict, when } in &self.0 {
            if request.connection.client.is_none() && when.reads_client_ip() {
                return Err(Refusal::from(Reason::PermissionDenied)
                    .because("A permission policy needs the client's address, which is unknown."));
            }
            if when.reads_certificate() && request.connection.peer_certificate().is_none() {
                return Err(Refusal::from(Reason::PermissionDenied)
                    .because("A permission policy needs the client's certificate, and none was shown."));
            }

            let matches = when.matches(request, keys);
            match verdict {
                Verdict::Deny if matches => return Err(Reason::PermissionDenied.into()),
                Verdict::Deny => {}
                Verdict::Allow => {
                    has_allow = true;
                    is_allowed |= matches;
                }
            }
        }

        if has_allow && !is_allowed {
            return Err(Reason::PermissionDenied.into());
        }
        Ok(())
    }
}

impl Permission {
    /// Returns `None` only after reporting an error.
    fn compile(permission: &written::Permission, compiler: &mut Compiler) -> Option<Self> {
        let when = Conditions::on_requests(&permission.conditions, &permission.relation, compiler);
        let report = &mut compiler.report;

        let Some(verdict) = permission.verdict.get() else {
            report.error(
                "missing-field",
                &permission.at,
                "the permission has no `type`",
                "write ALLOW or DENY",
            );
            return None;
        };
        if verdict == Verdict::Deny && when.has_unknown_subject() {
            let message = "this DENY has a condition that never matches, and would let callers in";
            report.error("never-matches", &permission.at, message, "correct it");
            return None;
        }

        Some(Self { verdict, when })
    }
}
