//! The algorithms of rate limits, and their parameters.

use std::time::Duration;

use super::redis::{RedisServer, Sentinels, Topology};
use super::setting::{fold_spelling, implementation};
use crate::diagnostic::{Place, Report, suggest};
use crate::format::resilience as written;
use crate::format::{At, Seconds, Table};
use crate::{Text, duration};

/// The parameter that sets the size of a token bucket.
pub(super) const MAX_BURST: &str = "maxBurstSeconds";

const SECOND: Duration = Duration::from_secs(1);
const MILLISECOND: Duration = Duration::from_millis(1);

const DEFAULT_BURST: Duration = Duration::from_secs(1);
const DEFAULT_WARMUP: Duration = Duration::from_secs(5);
const DEFAULT_COLD_FACTOR: f64 = 3.0;
const MAX_COLD_FACTOR: f64 = 1000.0;

/// A function that makes one kind of algorithm from a limit's parameters.
type Constructor = fn(&mut Parameters<'_>) -> Algorithm;

/// The algorithms by their `realizeType`. The first is the default.
const ALGORITHMS: [(&str, Constructor); 6] = [
    ("TokenBucket", Algorithm::token_bucket),
    ("SmoothBursty", Algorithm::token_bucket),
    ("Resilience4j", |_| Algorithm::FixedWindow),
    ("LeakyBucket", Algorithm::leaky_bucket),
    ("SmoothWarmup", Algorithm::warmup),
    ("Redis", Algorithm::redis),
];

/// The values of a Redis limit's `type`, as JoyLive spells them.
const REDIS_TYPES: [&str; 5] = ["SINGLE", "SENTINEL", "CLUSTER", "REPLICATED", "MASTER_SLAVE"];

/// How a rate limit counts requests.
#[derive(Clone, Debug, PartialEq)]
pub enum Algorithm {
    /// The bucket holds the permits of one `burst` of time, and at least one permit.
    TokenBucket { burst: Duration },
    /// Requests are spaced evenly, and at most `waiters` of them may wait.
    LeakyBucket { waiters: Option<u32> },
    /// A cold limit admits `cold_factor` times fewer requests, and warms up over `period`.
    Warmup { period: Duration, cold_factor: f64 },
    /// The count starts again in each window.
    FixedWindow,
    /// The counters are kept in Redis, so that processes share them.
    Redis(RedisServer),
}

impl Algorithm {
    pub(super) fn compile(limit: &written::RateLimit, report: &mut Report) -> Self {
        let construct = implementation(&limit.kind, &ALGORITHMS, report);

        let mut parameters = Parameters { table: &limit.parameters, asked_for: Vec::new(), report };
        let algorithm = construct(&mut parameters);
        parameters.warn_of_unused();
        algorithm
    }

    fn token_bucket(parameters: &mut Parameters<'_>) -> Self {
        Self::TokenBucket { burst: parameters.time(MAX_BURST, SECOND).unwrap_or(DEFAULT_BURST) }
    }

    fn leaky_bucket(parameters: &mut Parameters<'_>) -> Self {
        Self::LeakyBucket { waiters: parameters.positive_number("capacity").map(|count| count as u32) }
    }

    fn warmup(parameters: &mut Parameters<'_>) -> Self {
        let period = parameters.time("warmupSeconds", SECOND).unwrap_or(DEFAULT_WARMUP);
        let cold_factor = parameters.positive_number("coldFactor").unwrap_or(DEFAULT_COLD_FACTOR);
        Self::Warmup { period, cold_factor: cold_factor.clamp(1.0, MAX_COLD_FACTOR) }
    }

    fn redis(parameters: &mut Parameters<'_>) -> Self {
        let server = RedisServer {
            topology: redis_topology(parameters),
            address: parameters.text("address"),
            user: parameters.text("user"),
            password: parameters.text("password"),
            database: parameters.positive_number("database").unwrap_or(0.0) as u32,
            timeout: parameters.time("timeout", MILLISECOND),
        };

        if server.topology == Some(Topology::Cluster)
            && server.database > 0
            && let Some(at) = parameters.place_of("database")
        {
            parameters.report.warn("no-effect", at, "a Redis Cluster has only database 0", "remove it");
        }
        Self::Redis(server)
    }
}

/// Reads `type`, and the parameters that only one type has.
fn redis_topology(parameters: &mut Parameters<'_>) -> Option<Topology> {
    let written = parameters.text("type");
    let at = parameters.place_of("type")?;

    match fold_spelling(written.trim()).as_str() {
        "single" | "masterslave" => Some(Topology::Single),
        "replicated" => Some(Topology::Replicated),
        "cluster" => Some(Topology::Cluster),
        "sentinel" => {
            if let Some(at) = parameters.place_of("masterName") {
                parameters.report.java(at, "JoyLive ignores `masterName`", "keep it only for Liveway");
            }
            Some(Topology::Sentinel(Box::new(Sentinels {
                master_name: parameters.text("masterName"),
                user: parameters.text("sentinelUser"),
                password: parameters.text("sentinelPassword"),
            })))
        }
        _ => {
            let message = format_args!("there is no Redis of type `{written}`, so the type is ignored");
            parameters.report.warn("unknown-value", at, message, suggest(&written, REDIS_TYPES));
            None
        }
    }
}

/// A limit's parameters. It remembers which ones the algorithm asks for, to warn of the others.
struct Parameters<'a> {
    table: &'a Table<Text>,
    asked_for: Vec<&'static str>,
    report: &'a mut Report,
}

impl<'a> Parameters<'a> {
    /// The parameter's text, or `""` if it is absent.
    fn text(&mut self, name: &'static str) -> Text {
        self.asked_for.push(name);
        self.table.get(name).unwrap_or_default().into()
    }

    /// The parameter's number, if it is above 0. A value that is not a number is an error.
    fn positive_number(&mut self, name: &'static str) -> Option<f64> {
        self.asked_for.push(name);
        let (key, value) = self.entry(name)?;

        let Some(number) = value.trim().parse::<f64>().ok().filter(|number| number.is_finite()) else {
            self.report.error("wrong-type", &key.at, format_args!("`{name}` is `{value}`"), "write a number");
            return None;
        };
        (number > 0.0).then_some(number)
    }

    /// The parameter's time, if it is above 0. A bare number is in `unit`.
    fn time(&mut self, name: &'static str, unit: Duration) -> Option<Duration> {
        let with_unit = self.entry(name).and_then(|(key, value)| Some((key, value, duration::parse(value)?)));
        let Some((key, value, time)) = with_unit else {
            return Seconds::Bare(self.positive_number(name)? * unit.as_secs_f64()).positive();
        };

        self.asked_for.push(name);
        let message = format_args!("JoyLive cannot read `{value}`, as it knows no units");
        self.report.java(&key.at, message, "write a bare number");
        Seconds::WithUnit(time).positive()
    }

    fn place_of(&self, name: &str) -> Option<&'a Place> {
        self.entry(name).map(|(key, _)| &key.at)
    }

    fn entry(&self, name: &str) -> Option<&'a (At<Text>, Text)> {
        self.table.0.iter().find(|(key, _)| key.value == name)
    }

    fn warn_of_unused(self) {
        for (name, _) in self.table.0.iter() {
            if self.asked_for.contains(&name.as_str()) {
                continue;
            }

            let message = format_args!("this algorithm has no parameter `{}`", name.value);
            let help = if self.asked_for.is_empty() {
                "remove it".to_owned()
            } else {
                suggest(name, self.asked_for.iter().copied())
            };
            self.report.warn("no-effect", &name.at, message, help);
        }
    }
}
