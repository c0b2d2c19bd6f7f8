//! What a caller does about failures, and the faults that it injects.

use std::time::Duration;

use super::FailureTest;
use super::failure::Listed;
use super::setting::{implementation, millis};
use crate::Text;
use crate::compiler::Compiler;
use crate::condition::Conditions;
use crate::diagnostic::Report;
use crate::format::List;
use crate::format::resilience::{self as written, FaultType};

/// HTTP verbs or RPC methods, by name and by prefix.
#[derive(Debug, Default)]
pub struct Methods {
    names: List<Text>,
    prefixes: List<Text>,
}

impl Methods {
    pub(super) fn new(names: &List<Text>, prefixes: &List<Text>) -> Self {
        Self { names: names.clone(), prefixes: prefixes.clone() }
    }

    pub fn names(&self, method: &str) -> bool {
        self.names.iter().any(|name| name == method)
            || self.prefixes.iter().any(|prefix| method.starts_with(prefix.as_str()))
    }

    #[inline]
    pub fn names_none(&self) -> bool {
        self.names.is_empty() && self.prefixes.is_empty()
    }

    /// Naming none allows all.
    pub fn allows(&self, method: &str) -> bool {
        self.names_none() || self.names(method)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Failfast,
    Failover,
    Failsafe,
}

#[derive(Debug, Default)]
pub struct Cluster {
    pub mode: Mode,
    pub retries: u32,
    pub interval: Duration,
    pub timeout: Option<Duration>,
    pub attempt_timeout: Option<Duration>,
    pub body_idle_timeout: Option<Duration>,
    pub methods: Methods,
    pub failure: FailureTest,
}

impl Cluster {
    pub(super) fn compile(cluster: &written::ClusterPolicy, report: &mut Report) -> Self {
        let modes =
            [("failfast", Mode::Failfast), ("failover", Mode::Failover), ("failsafe", Mode::Failsafe)];
        let mode = implementation(&cluster.kind, &modes, report);
        let Some(retry) = cluster.retry.value() else { return Self { mode, ..Self::default() } };
        let written::RetryPolicy {
            codes,
            messages,
            exceptions,
            code_policy,
            message_policy,
            code_parser,
            code_expression,
            ..
        } = retry;
        let listed =
            Listed { codes, messages, exceptions, code_policy, message_policy, code_parser, code_expression };
        let compiled = Self {
            mode,
            retries: retry.retry.get().unwrap_or(0).max(0) as u32,
            interval: millis(&retry.interval).unwrap_or(Duration::from_millis(100)),
            timeout: millis(&retry.timeout),
            attempt_timeout: millis(&retry.attempt_timeout),
            body_idle_timeout: millis(&retry.body_idle_timeout),
            methods: Methods::new(&retry.methods, &retry.method_prefixes),
            failure: FailureTest::compile(listed, report),
        };
        let at = retry.retry.at(&retry.at);
        if compiled.retries > 0 && mode != Mode::Failover && cluster.kind.is_none() {
            report.warn(
                "no-effect",
                at,
                "nothing is retried: the cluster policy has no `type`",
                "set it to `failover`",
            );
        } else if compiled.retries > 0 && mode == Mode::Failover {
            if !compiled.failure.is_empty() && retry.methods.is_empty() && retry.method_prefixes.is_empty() {
                let message = "with no `methods`, listed errors are retried for every method, POST included";
                report.warn("retries-every-method", at, message, "list the methods that are safe to repeat");
            }
            if compiled.timeout.is_none() {
                report.java(
                    at,
                    "with no `timeout` a JoyLive caller never retries, or hangs",
                    "set `timeout`",
                );
            }
        }
        compiled
    }
}

#[derive(Debug)]
pub struct Fault {
    pub when: Conditions,
    /// From 0 to 1.
    pub chance: f64,
    pub delay: Option<Duration>,
    /// The status or gRPC code, and the message.
    pub error: Option<(i32, Text)>,
}

impl Fault {
    pub(super) fn compile(fault: &written::Fault, compiler: &mut Compiler) -> Option<Self> {
        let Some(kind) = fault.kind.get() else {
            compiler.report.error(
                "missing-field",
                &fault.at,
                "the fault has no `type`",
                "write `delay` or `error`",
            );
            return None;
        };
        if let Some(percent) = fault.percent.as_ref().filter(|percent| percent.value <= 0.0) {
            compiler.report.warn(
                "zero-means-all",
                &percent.at,
                "a `percent` of 0 injects the fault every time",
                "remove the fault to stop it",
            );
        }
        Some(Self {
            when: Conditions::on_requests(&fault.conditions, &fault.relation, compiler),
            chance: fault
                .percent
                .get()
                .filter(|&percent| percent > 0.0)
                .map_or(1.0, |percent| percent / 100.0),
            delay: millis(&fault.delay).filter(|_| kind == FaultType::Delay),
            error: (kind == FaultType::Error)
                .then(|| (fault.code.get().unwrap_or(-1), fault.message.text().into())),
        })
    }
}
