//! JoyLive's policies that protect a service or its callers.

use std::sync::Arc;

use super::condition::{Condition, Relation, RequestKey};
use super::table::Table;
use super::time::{Millis, Seconds, WindowSize};
use super::value::{List, Opt};
use crate::Text;

choice! {
    /// What a breaker policy keeps one breaker for.
    Level {
        Service ["SERVICE"],
        Api ["API"],
        Instance ["INSTANCE"],
    }
}

choice! {
    /// What a permission does with the requests that it matches.
    Verdict {
        Allow ["ALLOW", "~WHITE"],
        Deny ["DENY", "~BLACK"],
    }
}

choice! {
    /// What a fault injects.
    FaultType {
        Delay ["delay"],
        Error ["error"],
    }
}

object! {
    /// What a caller does when an attempt fails.
    ClusterPolicy {
        /// `failfast`, `failover` or `failsafe`.
        kind ["type"]: Opt<Text>,
        /// Deadlines and, under `failover`, retries.
        retry ["retryPolicy"]: Opt<RetryPolicy>,
    }
    describes ["version"]
}

object! {
    /// A call's deadlines, and which of its failures are retried.
    RetryPolicy {
        /// Attempts after the first.
        retry ["retry"]: Opt<i32>,
        /// Milliseconds between attempts.
        interval ["interval", "~retryInterval"]: Opt<Millis>,
        /// Milliseconds for the whole call, the response body included.
        timeout ["timeout"]: Opt<Millis>,
        /// Milliseconds for one attempt to get response headers.
        attempt_timeout ["~attemptTimeout"]: Opt<Millis>,
        /// Milliseconds without a response after which another instance is asked as well.
        hedge_delay ["~hedgeDelay"]: Opt<Millis>,
        /// Milliseconds that a response body may stay silent.
        body_idle_timeout ["~bodyIdleTimeout"]: Opt<Millis>,
        /// The methods that may be retried; all, if this and `methodPrefixes` are empty.
        methods ["methods"]: List<Text>,
        /// Prefixes of the methods that may be retried.
        method_prefixes ["methodPrefixes"]: List<Text>,
        /// HTTP statuses, gRPC codes or extracted codes that are retried.
        codes ["errorCodes", "~retryStatuses"]: List<Text>,
        /// Parts of error messages that are retried.
        messages ["errorMessages"]: List<Text>,
        /// Java class names of errors that are retried.
        exceptions ["exceptions", "~retryExceptions"]: List<Text>,
        /// Reads the code from the response body.
        code_policy ["codePolicy"]: Opt<Arc<BodyPolicy>>,
        /// Reads the message from the response body.
        message_policy ["messagePolicy"]: Opt<Arc<BodyPolicy>>,
        /// The old place of `codePolicy.parser`.
        code_parser ["~codeParser"]: Opt<Text>,
        /// The old place of `codePolicy.expression`.
        code_expression ["~codeExpression"]: Opt<Text>,
    }
    describes ["type", "version"]
}

object! {
    /// Where a response body holds an error code or an error message.
    BodyPolicy {
        /// `JsonPath`, or `ValuePath` for a dotted property path.
        parser ["parser"]: Opt<Text>,
        /// The path of the value.
        expression ["expression"]: Opt<Text>,
        /// The statuses, besides OK, whose bodies are read; all if empty.
        statuses ["statuses"]: List<Text>,
        /// The media types whose bodies are read; all if empty.
        content_types ["contentTypes"]: List<Text>,
    }
}

object! {
    /// A limit on requests per unit of time.
    RateLimit {
        /// Names its counters across reloads and in metrics.
        name ["name"]: Opt<Text>,
        /// Limits declared with one id share their counters.
        id ["id"]: Opt<Text>,
        /// TokenBucket, Resilience4j, LeakyBucket, SmoothWarmup or Redis.
        kind ["realizeType", "~strategyType"]: Opt<Text>,
        /// All windows must admit a request.
        windows ["slidingWindows"]: List<Window>,
        /// Milliseconds that a request may wait for its turn.
        max_wait ["maxWaitMs"]: Opt<Millis>,
        /// Settings of the algorithm.
        parameters ["parameters", "actionParameters"]: Table<Text>,
        /// Each combination of these values of a request is counted by itself.
        per ["~per"]: List<RequestKey>,
        /// How many such combinations keep their counters.
        max_keys ["~maxKeys"]: Opt<i32>,
        /// Whether responses get the headers `RateLimit` and `RateLimit-Policy`.
        response_headers ["~responseHeaders"]: Opt<bool>,
        /// Whether all conditions must hold, or one.
        relation ["relationType"]: Opt<Relation>,
        /// Which requests are counted; all if empty.
        conditions ["conditions"]: List<Condition>,
    }
    describes ["version"]
}

object! {
    /// One window of a rate limit.
    Window {
        /// Requests in one window.
        threshold ["threshold"]: Opt<i64>,
        /// The window in milliseconds.
        length ["timeWindowInMs"]: Opt<Millis>,
    }
}

object! {
    /// A limit on requests in flight.
    ConcurrencyLimit {
        /// Names its counter across reloads and in metrics.
        name ["name"]: Opt<Text>,
        /// Limits declared with one id share their counter.
        id ["id"]: Opt<Text>,
        /// `Resilience4j` for a fixed limit, or `Adaptive` for one that follows the service's latency.
        kind ["realizeType"]: Opt<Text>,
        /// Requests in flight; the ceiling of an adaptive limit.
        limit ["maxConcurrency"]: Opt<i32>,
        /// Each combination of these values of a request is counted by itself.
        per ["~per"]: List<RequestKey>,
        /// How many such combinations keep their counters.
        max_keys ["~maxKeys"]: Opt<i32>,
        /// Milliseconds that a request may wait for a permit.
        max_wait ["maxWaitMs"]: Opt<Millis>,
        /// Whether all conditions must hold, or one.
        relation ["relationType"]: Opt<Relation>,
        /// Which requests are counted; all if empty.
        conditions ["conditions"]: List<Condition>,
    }
    describes ["version", "strategyType"]
    ignores [
        "parameters" => "a concurrency limit has none",
        "actionParameters" => "a concurrency limit has none",
    ]
}

object! {
    /// A limit that refuses a share of the requests while the machine is busy.
    LoadLimit {
        /// Names it in refusals.
        name ["name"]: Opt<Text>,
        /// Of those that fire, the one with the highest ratio counts.
        throttles ["throttles"]: List<Throttle>,
        /// The old form of a throttle's `cpuUsage`, with a ratio of 100.
        cpu ["cpuUsage"]: Opt<f64>,
        /// The old form of a throttle's `loadUsage`, with a ratio of 100.
        load ["loadUsage"]: Opt<f64>,
        /// Whether all conditions must hold, or one.
        relation ["relationType"]: Opt<Relation>,
        /// Which requests may be refused; all if empty.
        conditions ["conditions"]: List<Condition>,
    }
    describes ["id", "version", "realizeType"]
}

object! {
    /// A share of requests to refuse once all the thresholds that it names are reached.
    Throttle {
        /// The percentage of the CPU that the process may use.
        cpu ["cpuUsage"]: Opt<f64>,
        /// The machine's load average over one minute.
        load ["loadUsage"]: Opt<f64>,
        /// The percentage of requests that are refused.
        ratio ["ratio"]: Opt<f64>,
    }
}

object! {
    /// A circuit breaker.
    Breaker {
        /// Names its state across reloads and in metrics.
        name ["name"]: Opt<Text>,
        /// One breaker for the policy, for each path and method, or for each instance.
        level ["level"]: Opt<Level>,
        /// `count` or `time`.
        window_type ["slidingWindowType"]: Opt<Text>,
        /// Calls, or seconds.
        window_size ["slidingWindowSize"]: Opt<WindowSize>,
        /// Calls needed in the window before it is judged.
        min_calls ["minCallsThreshold"]: Opt<i32>,
        /// The percentage of failures that opens it.
        failure_rate ["failureRateThreshold"]: Opt<f64>,
        /// Failures in a row that open it, whatever the window holds.
        consecutive_failures ["~consecutiveFailures"]: Opt<i32>,
        /// The percentage of slow calls that opens it.
        slow_rate ["slowCallRateThreshold"]: Opt<f64>,
        /// Milliseconds beyond which a call is slow.
        slow_after ["slowCallDurationThreshold"]: Opt<Millis>,
        /// Seconds that it stays open.
        open_for ["waitDurationInOpenState"]: Opt<Seconds>,
        /// Probes admitted while it is half open.
        probes ["allowedCallsInHalfOpenState"]: Opt<i32>,
        /// Milliseconds after which an undecided half-open breaker opens again.
        half_open_for ["maxWaitDurationInHalfOpenState"]: Opt<Millis>,
        /// Refuses every call.
        force_open ["forceOpen"]: Opt<bool>,
        /// The percentage of instances that may be open at once.
        outlier_percent ["outlierMaxPercent"]: Opt<f64>,
        /// Whether traffic ramps up after it closes.
        recovery ["recoveryEnabled"]: Opt<bool>,
        /// Milliseconds that the ramp takes.
        recovery_for ["recoveryDuration"]: Opt<Millis>,
        /// Steps in the ramp.
        recovery_phases ["recoveryPhase"]: Opt<i32>,
        /// The answer given while it is open.
        degrade ["degradeConfig"]: Opt<Degrade>,
        /// HTTP statuses, gRPC codes or extracted codes that are failures.
        codes ["errorCodes"]: List<Text>,
        /// Parts of error messages that are failures.
        messages ["errorMessages"]: List<Text>,
        /// Java class names of errors that are failures.
        exceptions ["exceptions"]: List<Text>,
        /// Reads the code from the response body.
        code_policy ["codePolicy"]: Opt<Arc<BodyPolicy>>,
        /// Reads the message from the response body.
        message_policy ["messagePolicy"]: Opt<Arc<BodyPolicy>>,
        /// The old place of `codePolicy.parser`.
        code_parser ["~codeParser"]: Opt<Text>,
        /// The old place of `codePolicy.expression`.
        code_expression ["~codeExpression"]: Opt<Text>,
    }
    describes ["id", "version", "realizeType"]
}

object! {
    /// The answer that an open breaker gives in place of a refusal.
    Degrade {
        /// If false, an open breaker refuses instead.
        enabled ["enabled"]: Opt<bool>,
        /// The HTTP status.
        status ["responseCode"]: Opt<i32>,
        /// The HTTP content type.
        content_type ["contentType"]: Opt<Text>,
        /// Response headers, or gRPC trailers.
        attributes ["attributes"]: Table<Text>,
        /// The body; for gRPC, the reply message as JSON.
        body ["responseBody"]: Opt<Text>,
    }
}

object! {
    /// A rule that allows or denies requests.
    Permission {
        /// A matching DENY refuses; if there is any ALLOW, one must match.
        verdict ["type"]: Opt<Verdict>,
        /// Whether all conditions must hold, or one.
        relation ["relationType"]: Opt<Relation>,
        /// Which requests it is about; all if empty.
        conditions ["conditions"]: List<Condition>,
    }
    describes ["name", "version"]
}

object! {
    /// A delay or an error that a caller injects into its own calls.
    Fault {
        /// What is injected.
        kind ["type"]: Opt<FaultType>,
        /// The percentage of matching attempts; all if absent or 0.
        percent ["percent"]: Opt<f64>,
        /// Milliseconds of delay.
        delay ["delayTimeMs"]: Opt<Millis>,
        /// The HTTP status or gRPC code of the error.
        code ["errorCode"]: Opt<i32>,
        /// The text of the error.
        message ["errorMsg"]: Opt<Text>,
        /// Whether all conditions must hold, or one.
        relation ["relationType"]: Opt<Relation>,
        /// Which requests it is about; all if empty.
        conditions ["conditions"]: List<Condition>,
    }
    describes ["name", "version"]
}
