//! Concurrency limits, as the policy sets them.

use std::sync::Arc;
use std::time::Duration;

use super::per::Per;
use super::scope::{LimitIdentity, Scope};
use super::setting::{fold_spelling, time};
use crate::Text;
use crate::compiler::Compiler;
use crate::condition::Conditions;
use crate::diagnostic::Place;
use crate::format::At;
use crate::format::resilience as written;

/// A limit on requests in flight.
#[derive(Debug)]
pub struct ConcurrencyLimit {
    /// The key under which its counter is kept.
    pub key: Arc<str>,
    /// The most requests in flight. It is at least 1.
    pub limit: u32,
    /// Whether `limit` is only the ceiling of a limit that follows the service's latency.
    pub is_adaptive: bool,
    /// A `realizeType` that names no kind of ours. The limit is then fixed.
    pub(crate) unknown_kind: Option<At<Text>>,
    /// How long a request may wait for a permit.
    pub max_wait: Duration,
    /// The requests that are counted.
    pub when: Conditions,
    /// `None` if they are all counted together.
    pub per: Option<Per>,
    pub at: Place,
}

impl ConcurrencyLimit {
    /// Compiles the limits of one effective policy. They are `declared_here` unless they are inherited.
    pub(super) fn compile_all(
        limits: &[written::ConcurrencyLimit],
        declared_here: bool,
        scope: &Scope<'_>,
        compiler: &mut Compiler,
    ) -> Vec<Self> {
        let identities =
            limits.iter().map(|limit| LimitIdentity { name: &limit.name, id: &limit.id, per: &limit.per });
        let keys = scope.limit_keys(identities, declared_here);
        limits.iter().zip(keys).filter_map(|(limit, key)| Self::compile(limit, key, compiler)).collect()
    }

    /// Returns `None`, with a warning, if the limit has no maximum.
    fn compile(written: &written::ConcurrencyLimit, key: Arc<str>, compiler: &mut Compiler) -> Option<Self> {
        let when = Conditions::on_requests(&written.conditions, &written.relation, compiler);

        let Some(limit) = written.limit.get().filter(|&limit| limit > 0) else {
            let at = written.limit.at(&written.at);
            let message = "without a `maxConcurrency` above 0 nothing is limited";
            compiler.report.warn("no-effect", at, message, "set it, or remove the limit");
            return None;
        };

        let max_wait = time(&written.max_wait).unwrap_or_default();
        let per = Per::compile(&written.per, &written.max_keys, &mut compiler.report);

        let kind = fold_spelling(written.kind.text());
        let is_adaptive = kind == "adaptive";
        let is_known = is_adaptive || kind == "resilience4j";
        let unknown_kind = written.kind.given().filter(|_| !is_known).cloned();
        if is_adaptive {
            let help = "Java services will keep to `maxConcurrency` alone";
            compiler.report.java(written.kind.at(&written.at), "JoyLive has no adaptive limit", help);
        }

        Some(Self {
            key,
            limit: limit as u32,
            is_adaptive,
            unknown_kind,
            max_wait,
            when,
            per,
            at: written.at.clone(),
        })
    }
}
