//! Rate and concurrency limits, as the policy sets them.

use std::sync::Arc;
use std::time::Duration;

use super::scope::Scope;
use super::setting::{implementation, millis, seconds};
use crate::Text;
use crate::compiler::Compiler;
use crate::condition::Conditions;
use crate::diagnostic::{Place, Report, suggest};
use crate::format::resilience as written;
use crate::format::{Opt, Table};

#[derive(Debug)]
pub struct RateLimit {
    /// What its counters are kept under, here and in Redis.
    pub key: Arc<str>,
    pub algorithm: Algorithm,
    pub windows: Vec<Window>,
    pub max_wait: Duration,
    pub when: Conditions,
    pub at: Place,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub threshold: u32,
    pub length: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Algorithm {
    /// Holds `burst` worth of permits, and at least one.
    TokenBucket {
        burst: Duration,
    },
    /// Even spacing, with at most so many waiting.
    LeakyBucket {
        waiters: Option<u32>,
    },
    Warmup {
        period: Duration,
        cold_factor: f64,
    },
    FixedWindow,
    Redis(RedisServer),
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct RedisServer {
    /// May be empty, for the application's default server.
    pub address: Text,
    pub user: Text,
    pub password: Text,
    pub database: u32,
    pub timeout: Option<Duration>,
}

impl std::fmt::Debug for RedisServer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RedisServer").field("database", &self.database).finish_non_exhaustive()
    }
}

#[derive(Debug)]
pub struct ConcurrencyLimit {
    /// What its counter is kept under.
    pub key: Arc<str>,
    pub limit: u32,
    pub max_wait: Duration,
    pub when: Conditions,
    pub at: Place,
}

/// An `id` replaces the key on the node that declares the limit; heirs do not keep it.
fn key(own: Arc<str>, id: &Opt<Text>, declared_here: bool) -> Arc<str> {
    id.given().filter(|_| declared_here).map_or(own, |id| format!("id {}", id.value).into())
}

impl RateLimit {
    pub(super) fn compile(
        limits: &[written::RateLimit],
        declared_here: bool,
        scope: &Scope<'_>,
        compiler: &mut Compiler,
    ) -> Vec<Self> {
        let compile = |(limit, own): (&written::RateLimit, _)| {
            let when = Conditions::on_requests(&limit.conditions, &limit.relation, compiler);
            let report = &mut compiler.report;
            let algorithm = Algorithm::compile(limit, report);
            let windows: Vec<_> =
                limit.windows.iter().map(|window| Window::compile(window, report)).collect();
            if windows.is_empty() {
                report.warn(
                    "no-effect",
                    &limit.at,
                    "a rate limit with no `slidingWindows` limits nothing",
                    "add one",
                );
                return None;
            }
            Some(Self {
                key: key(own, &limit.id, declared_here),
                algorithm,
                windows,
                max_wait: millis(&limit.max_wait).unwrap_or_default(),
                when,
                at: limit.at.clone(),
            })
        };
        limits.iter().zip(scope.keys(limits.iter().map(|limit| &limit.name))).filter_map(compile).collect()
    }
}

impl Window {
    fn compile(window: &written::Window, report: &mut Report) -> Self {
        for field in [&window.threshold, &window.length]
            .into_iter()
            .flat_map(|field| field.as_ref())
            .filter(|field| field.value <= 0)
        {
            let help =
                "write at least 1; JoyLive would read this as 1000, and a DENY permission refuses everything";
            report.error(
                "bad-limit",
                &field.at,
                format_args!("a window cannot have {} here", field.value),
                help,
            );
        }
        let threshold = window.threshold.get().unwrap_or(1000).clamp(1, u32::MAX.into()) as u32;
        Self { threshold, length: millis(&window.length).unwrap_or(Duration::from_secs(1)) }
    }
}

impl Algorithm {
    fn compile(limit: &written::RateLimit, report: &mut Report) -> Self {
        type Build = fn(&mut Parameters<'_>) -> Algorithm;
        let bucket: Build = |given| Self::TokenBucket { burst: given.seconds("maxBurstSeconds", 1) };
        let kinds: [(&str, Build); 6] = [
            ("TokenBucket", bucket),
            ("SmoothBursty", bucket),
            ("Resilience4j", |_| Self::FixedWindow),
            ("LeakyBucket", |given| Self::LeakyBucket {
                waiters: given.number("capacity").map(|count| count as u32),
            }),
            ("SmoothWarmup", |given| Self::Warmup {
                period: given.seconds("warmupSeconds", 5),
                cold_factor: given.number("coldFactor").unwrap_or(3.0).clamp(1.0, 1000.0),
            }),
            ("Redis", Self::redis),
        ];
        let build = implementation(&limit.kind, &kinds, report);
        let mut given = Parameters { table: &limit.parameters, read: Vec::new(), report };
        let algorithm = build(&mut given);
        for (name, _) in limit.parameters.0.iter().filter(|(name, _)| !given.read.contains(&name.as_str())) {
            let help = if given.read.is_empty() {
                "remove it".to_owned()
            } else {
                suggest(name, given.read.iter().copied())
            };
            given.report.warn(
                "no-effect",
                &name.at,
                format_args!("this algorithm has no parameter `{}`", name.value),
                help,
            );
        }
        algorithm
    }

    fn redis(given: &mut Parameters<'_>) -> Self {
        let topology = given.text("type");
        if let Some((key, _)) = given
            .table
            .0
            .iter()
            .find(|(key, _)| key.value == "type" && !topology.eq_ignore_ascii_case("single"))
        {
            let message = format_args!("a Redis of type `{topology}` is used as a single server");
            given.report.warn(
                "unknown-value",
                &key.at,
                message,
                "give the address of its primary, or of a proxy",
            );
        }
        Self::Redis(RedisServer {
            address: given.text("address"),
            user: given.text("user"),
            password: given.text("password"),
            database: given.number("database").unwrap_or(0.0) as u32,
            timeout: given.number("timeout").and_then(|millis| seconds(millis / 1000.0)),
        })
    }
}

/// A limit's parameters, and which of them its algorithm has asked for.
struct Parameters<'a> {
    table: &'a Table<Text>,
    read: Vec<&'static str>,
    report: &'a mut Report,
}

impl Parameters<'_> {
    fn text(&mut self, name: &'static str) -> Text {
        self.read.push(name);
        self.table.get(name).unwrap_or_default().into()
    }

    /// The number, if it is above 0.
    fn number(&mut self, name: &'static str) -> Option<f64> {
        self.read.push(name);
        let (key, value) = self.table.0.iter().find(|(key, _)| key.value == name)?;
        let number = value.trim().parse().ok().filter(|number: &f64| number.is_finite());
        if number.is_none() {
            self.report.error("wrong-type", &key.at, format_args!("`{name}` is `{value}`"), "write a number");
        }
        number.filter(|&number| number > 0.0)
    }

    fn seconds(&mut self, name: &'static str, default: u64) -> Duration {
        self.number(name).and_then(seconds).unwrap_or(Duration::from_secs(default))
    }
}

impl ConcurrencyLimit {
    pub(super) fn compile(
        limits: &[written::ConcurrencyLimit],
        declared_here: bool,
        scope: &Scope<'_>,
        compiler: &mut Compiler,
    ) -> Vec<Self> {
        let compile = |(limit, own): (&written::ConcurrencyLimit, _)| {
            let when = Conditions::on_requests(&limit.conditions, &limit.relation, compiler);
            let Some(most) = limit.limit.get().filter(|&most| most > 0) else {
                let message = "without a `maxConcurrency` above 0 nothing is limited";
                compiler.report.warn(
                    "no-effect",
                    limit.limit.at(&limit.at),
                    message,
                    "set it, or remove the limit",
                );
                return None;
            };
            Some(Self {
                key: key(own, &limit.id, declared_here),
                limit: most as u32,
                max_wait: millis(&limit.max_wait).unwrap_or_default(),
                when,
                at: limit.at.clone(),
            })
        };
        limits.iter().zip(scope.keys(limits.iter().map(|limit| &limit.name))).filter_map(compile).collect()
    }
}
