//! A service's `loadLimitPolicies`: the share of requests to refuse at each load of the machine.

use crate::Text;
use crate::compiler::Compiler;
use crate::condition::Conditions;
use crate::diagnostic::Report;
use crate::format::Opt;
use crate::format::resilience as written;

/// How busy the machine is. A part is `None` while it cannot be measured.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Load {
    /// The percentage that is in use of the CPU that this process may have.
    pub cpu_percent: Option<f64>,
    /// The load average over one minute. It is not divided by the number of cores.
    pub average: Option<f64>,
}

/// One entry of `loadLimitPolicies`.
#[derive(Debug)]
pub struct LoadLimit {
    pub name: Text,
    /// The requests that may be refused.
    pub when: Conditions,
    throttles: Vec<Throttle>,
}

#[derive(Debug)]
struct Throttle {
    cpu_percent: Option<f64>,
    average: Option<f64>,
    /// The share of requests to refuse, from 0 to 1.
    share: f64,
}

impl LoadLimit {
    pub(super) fn compile(limit: &written::LoadLimit, compiler: &mut Compiler) -> Self {
        let report = &mut compiler.report;
        let mut throttles: Vec<_> =
            limit.throttles.iter().map(|throttle| Throttle::compile(throttle, report)).collect();
        if limit.cpu.is_some() || limit.load.is_some() {
            throttles.push(Throttle::new(&limit.cpu, &limit.load, 1.0, report));
        }
        if throttles.is_empty() {
            report.warn(
                "no-effect",
                &limit.at,
                "the load limit has no `throttles`",
                "add one, or remove the limit",
            );
        }

        let when = Conditions::on_requests(&limit.conditions, &limit.relation, compiler);
        Self { name: limit.name.text().into(), when, throttles }
    }

    /// The share of the matching requests to refuse, from 0 to 1.
    pub fn refused_share(&self, load: Load) -> f64 {
        let firing = self.throttles.iter().filter(|throttle| throttle.fires(load));
        firing.map(|throttle| throttle.share).fold(0.0, f64::max)
    }
}

impl Throttle {
    fn compile(throttle: &written::Throttle, report: &mut Report) -> Self {
        let written_ratio = throttle.ratio.get().unwrap_or(0.0);
        if written_ratio > 0.0 && !(1.0..=100.0).contains(&written_ratio) {
            let at = throttle.ratio.at(&throttle.at);
            report.warn("suspicious-unit", at, "`ratio` is a percentage", "write a number from 1 to 100");
        }

        let ratio = written_ratio.clamp(0.0, 100.0);
        if ratio == 0.0 {
            let at = throttle.ratio.at(&throttle.at);
            report.warn(
                "no-effect",
                at,
                "without a `ratio` above 0 nothing is refused",
                "set the percentage to refuse",
            );
        } else if throttle.cpu.is_none() && throttle.load.is_none() {
            let message =
                format_args!("a throttle with no threshold always refuses {ratio}% of the requests");
            report.warn("always-fires", &throttle.at, message, "set `cpuUsage` or `loadUsage`");
        }
        Self::new(&throttle.cpu, &throttle.load, ratio / 100.0, report)
    }

    fn new(cpu: &Opt<f64>, average: &Opt<f64>, share: f64, report: &mut Report) -> Self {
        if let Some(cpu) = cpu.as_ref() {
            let help = "write a percentage from 1 to 100 of all the cores together";
            if cpu.value > 100.0 {
                report.warn("never-matches", &cpu.at, "`cpuUsage` never passes 100", help);
            } else if cpu.value < 1.0 {
                report.warn("always-fires", &cpu.at, "an idle process reaches this `cpuUsage`", help);
            }
        }
        if let Some(average) = average.as_ref().filter(|average| average.value <= 0.0) {
            report.warn(
                "always-fires",
                &average.at,
                "an idle machine reaches this `loadUsage`",
                "raise it, or leave it out",
            );
        }
        Self { cpu_percent: cpu.get(), average: average.get(), share }
    }

    /// Whether every threshold is reached. One whose measure is unknown is not.
    fn fires(&self, load: Load) -> bool {
        let is_reached = |threshold: Option<f64>, measure: Option<f64>| {
            threshold.is_none_or(|threshold| measure.is_some_and(|measure| measure >= threshold))
        };
        is_reached(self.cpu_percent, load.cpu_percent) && is_reached(self.average, load.average)
    }
}
