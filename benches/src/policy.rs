//! The policies that are measured.

use liveway::{Builder, Document, Governance, Instance, Location};

/// Two units of two cells. `alice` lives in east.
pub const SPACE: &str = include_str!("../../examples/multi-unit/policy/spaces.yaml");
/// The lanes `stable` and `beta`.
pub const LANES: &str = include_str!("../../examples/multi-unit/policy/lanes.yaml");

/// Limits that are counted and never reached.
pub const LIMITS: &str = "rateLimitPolicies: [{slidingWindows: [{threshold: 1000000000}]}], concurrencyLimitPolicies: [{maxConcurrency: 1000}]";
/// A deadline, two retries and a breaker over the last hundred calls.
pub const RESILIENCE: &str = "clusterPolicy: {type: failover, retryPolicy: {retry: 2, timeout: 1000, methods: [GET], errorCodes: [503]}},
    circuitBreakPolicies: [{level: SERVICE, slidingWindowType: count, slidingWindowSize: 100, errorCodes: [503]}]";
/// Only the user's unit serves.
pub const UNIT: &str = "livePolicy: {unitPolicy: UNIT}";

/// A service with these fields in its policy.
pub fn service(name: &str, fields: &[&str]) -> String {
    format!("{{name: {name}, groups: [{{defaultGroup: true, servicePolicy: {{{}}}}}]}}", fields.join(", "))
}

/// Instances spread over the four cells and the two lanes.
pub fn instances(service: &str, count: usize) -> Vec<Instance> {
    let instance = |n: usize| {
        let cell = ["east-a", "east-b", "west-a", "west-b"][n % 4];
        let location = Location::new().unit(&cell[..4]).cell(cell).lane(["stable", "beta"][n / 4 % 2]);
        Instance::new(service, format!("10.{}.{}.{}:80", n >> 16, n >> 8 & 255, n & 255))
            .unwrap()
            .located(location)
    };
    (0..count).map(instance).collect()
}

/// The service `front` with these documents, in no unit, with the OpenTelemetry bridge off.
pub fn front(documents: &[&str]) -> Builder {
    let documents = documents.iter().enumerate().map(|(n, text)| Document::new(format!("{n}.yaml"), *text));
    documents.fold(Governance::builder("front").opentelemetry_baggage(false), Builder::policy)
}

/// Builds a governance whose sources are all in code, and so need no lasting runtime.
pub fn build(builder: Builder) -> Governance {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
        .block_on(builder.build())
        .unwrap()
}
