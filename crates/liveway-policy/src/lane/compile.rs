//! Compiles a policy's lane spaces, and checks them against one another.

use super::domain::Domain;
use super::lanes::Lanes;
use super::sergo;
use super::space::LaneSpace;
use crate::compiler::Compiler;
use crate::diagnostic::{Place, Report};
use crate::format::{self, lane as written};
use crate::space::{distinct, domain_host, warn_replaces_earlier};

impl Lanes {
    pub(crate) fn compile<'a>(
        spaces: impl Iterator<Item = &'a written::LaneSpace>,
        sergo_rules: impl Iterator<Item = &'a format::sergo::Rule>,
        compiler: &mut Compiler,
    ) -> Self {
        let report = &mut compiler.report;
        let sergo = sergo::Rules::compile(sergo_rules, report);
        let spaces = distinct(spaces, "lane space", "id", |space| (&space.id, &space.at), report);

        // The default lane space is the first that says so, or else the only one.
        let flagged = spaces.iter().position(|(_, space)| space.default.is_true());
        let only = (spaces.len() == 1).then_some(0);
        let mut lanes = Self { default: flagged.or(only), sergo, ..Self::default() };

        for (id, space) in spaces {
            let space = LaneSpace::compile(id, space, &lanes.sergo, compiler);
            lanes.add_space(space, &id.at, &mut compiler.report);
        }

        lanes.warn_if_default_lanes_differ(&mut compiler.report);
        lanes
    }

    fn add_space(&mut self, space: LaneSpace, id_at: &Place, report: &mut Report) {
        let index = self.spaces.len();
        if self.default == Some(index) {
            check_default_space(&space, id_at, report);
        } else {
            check_other_space(&space, id_at, report);
        }

        for domain in space.written.domains.iter() {
            let Some(host) = domain.host.required("host", &domain.at, report) else { continue };
            let domain = Domain::compile(domain, &space, index, report);
            let replaced = self.domains.insert(domain_host(host, report), domain);
            if replaced.is_some() {
                warn_replaces_earlier("host", host, &host.at, report);
            }
        }

        self.spaces.push(space);
    }

    /// JoyLive falls back to the default space's default lane in every lane space.
    fn warn_if_default_lanes_differ(&self, report: &mut Report) {
        let shared = self.default_lane(None);
        if shared.is_empty() {
            return;
        }

        for space in &self.spaces {
            let own = &space.default_lane;
            if !own.is_empty() && own != shared {
                let message = format_args!("this space falls back to `{own}`, where JoyLive uses `{shared}`");
                let help = "give the default lanes one code";
                report.warn("default-lanes-differ", &space.written.at, message, help);
            }
        }
    }
}

fn check_default_space(space: &LaneSpace, id_at: &Place, report: &mut Report) {
    if !space.written.default.is_true() {
        report.java(id_at, "JoyLive does not take an only lane space as the default", "set `defaultSpace`");
    }

    // An edge tries all of these rules on a host that no domain lists.
    space.warn_if_unreachable(&space.all_rules, report);
}

/// Checks a lane space that is not the default one.
fn check_other_space(space: &LaneSpace, id_at: &Place, report: &mut Report) {
    if space.written.default.is_true() {
        report.warn("duplicate", id_at, "a second default lane space", "only the first counts");
    }

    if space.written.domains.is_empty()
        && let Some(rule) = space.rules.first()
    {
        let message = "no request reaches the rules of this lane space";
        report.warn("never-matches", &rule.at, message, "list a domain, or set `defaultSpace`");
    }
}
