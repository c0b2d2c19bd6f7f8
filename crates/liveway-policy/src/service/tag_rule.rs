//! A service's `routePolicies`: tag rules, which send requests to labelled instances.

use crate::compiler::Compiler;
use crate::condition::Conditions;
use crate::diagnostic::{Place, Report};
use crate::format::service as written;
use crate::lane::warn_if_out_of_order;

/// A rule that sends each matching request to one of its destinations, drawn by weight.
#[derive(Debug)]
pub(crate) struct TagRule {
    pub(crate) when: Conditions,
    pub(crate) weights: Vec<u64>,
    /// Positions in `Service::destinations`, one for each weight.
    pub(crate) destinations: Vec<usize>,
    pub(crate) at: Place,
}

impl TagRule {
    /// Compiles the rules of all `policies`, in the order in which they are tried: the policies as
    /// they are listed, and each one's rules by their `order`.
    pub(super) fn compile_all(
        policies: &[written::RoutePolicy],
        service_destinations: &mut Vec<(Conditions, Place)>,
        compiler: &mut Compiler,
    ) -> Vec<Self> {
        let orders = policies.iter().filter_map(|policy| policy.order.as_ref());
        warn_if_out_of_order(orders, &mut compiler.report);

        let mut compiled = Vec::new();
        for policy in policies {
            if policy.rules.is_empty() {
                let message = "the route policy has no `tagRules`";
                compiler.report.warn("no-effect", &policy.at, message, "add some, or remove it");
            }

            let mut rules: Vec<_> = policy.rules.iter().collect();
            rules.sort_by_key(|rule| rule.order.get().unwrap_or(0));
            for rule in rules {
                warn_if_after_catch_all(rule, &compiled, &mut compiler.report);
                compiled.push(Self::compile(rule, service_destinations, compiler));
            }
        }
        compiled
    }

    fn compile(
        rule: &written::TagRule,
        service_destinations: &mut Vec<(Conditions, Place)>,
        compiler: &mut Compiler,
    ) -> Self {
        let mut weights = Vec::new();
        let mut destinations = Vec::new();
        for destination in rule.destinations.iter() {
            weights.push(destination.weight.get().unwrap_or(0).max(0) as u64);
            destinations.push(intern(destination, service_destinations, compiler));
        }

        let when = Conditions::on_requests(&rule.conditions, &rule.relation, compiler);
        Self { when, weights, destinations, at: rule.at.clone() }
    }
}

/// Returns a destination's position among those of its service, and adds it if it is new.
///
/// An inherited rule is compiled once for each effective policy that has it. Its destinations are
/// recognised by their place, so a pool indexes its instances by each of them only once.
fn intern(
    destination: &written::Destination,
    known: &mut Vec<(Conditions, Place)>,
    compiler: &mut Compiler,
) -> usize {
    if let Some(position) = known.iter().position(|(_, at)| at.span() == destination.at.span()) {
        return position;
    }

    let conditions = Conditions::on_labels(&destination.conditions, &destination.relation, compiler);
    known.push((conditions, destination.at.clone()));
    known.len() - 1
}

fn warn_if_after_catch_all(rule: &written::TagRule, earlier: &[TagRule], report: &mut Report) {
    if let Some(catch_all) = earlier.iter().find(|earlier| earlier.when.is_empty()) {
        let message =
            format_args!("the rule at {} has no conditions and takes every request first", catch_all.at);
        report.warn("never-matches", &rule.at, message, "give this rule a lower `order`");
    }
}
