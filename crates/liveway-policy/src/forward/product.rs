//! One product's two tables, and the choice of a cluster by them.

use std::sync::Arc;

use super::advanced::AdvancedTable;
use super::basic::BasicTable;
use super::jump::is_jump;
use crate::Text;
use crate::compiler::Compiler;
use crate::diagnostic::Report;
use crate::draw::{Draw, Step};
use crate::format::At;
use crate::format::forward::Tables;
use crate::request::Request;

/// The compiled tables of one product, which is BFE's word for a tenant of the gateway.
#[derive(Debug)]
pub struct Product {
    pub name: Text,
    basic: BasicTable,
    advanced: AdvancedTable,
    pub(crate) written: Arc<Tables>,
}

impl Product {
    pub(super) fn compile(tables: &Tables, compiler: &mut Compiler) -> Self {
        let basic = BasicTable::compile(&tables.basic, &mut compiler.report);
        let advanced = AdvancedTable::compile(tables, compiler);
        check_jump_has_target(tables, &mut compiler.report);

        Self { name: tables.product.clone(), basic, advanced, written: Arc::new(tables.clone()) }
    }

    /// The cluster that serves `request`, or `None` if no rule matches.
    ///
    /// `now` gives the seconds since 1970, and is called only by a rule that tests the time.
    pub fn cluster(
        &self,
        request: &Request<'_>,
        now: &dyn Fn() -> i64,
        draw: &mut impl Draw,
    ) -> Option<&str> {
        if let Some(index) = self.basic.find(request) {
            let rule = &self.written.basic[index];
            let cluster = rule.cluster.text();
            if !is_jump(cluster) {
                draw.note(Step::Cluster, format_args!("`{cluster}`, by the basic rule at {}", rule.at));
                return Some(cluster);
            }
            draw.note(
                Step::Cluster,
                format_args!("the basic rule at {} jumps to the advanced table", rule.at),
            );
        } else {
            draw.note(Step::Cluster, format_args!("no basic rule matches"));
        }

        let rule = self.advanced.find(request, now)?;
        draw.note(Step::Cluster, format_args!("`{}`, by the advanced rule at {}", rule.cluster, rule.at));
        Some(&rule.cluster)
    }

    /// The name of the document that holds the tables.
    pub fn file(&self) -> Option<&str> {
        self.written.at.file().map(|file| file.name.as_str())
    }

    /// The cluster of each rule that names one. A cluster comes once for each of its rules.
    pub fn clusters(&self) -> impl Iterator<Item = &At<Text>> {
        let basic = self.written.basic.iter().map(|rule| &rule.cluster);
        let advanced = self.written.advanced.iter().map(|rule| &rule.cluster);
        basic.chain(advanced).filter_map(|cluster| cluster.given()).filter(|cluster| !is_jump(cluster))
    }

    /// Whether the basic table has rules for this host, by name or by `*.suffix`. A bare `*` does
    /// not count.
    pub(crate) fn lists_host(&self, host: &str) -> bool {
        self.basic.lists_host(host)
    }
}

/// Warns of the first basic rule that jumps, if there are no advanced rules.
fn check_jump_has_target(tables: &Tables, report: &mut Report) {
    if tables.advanced.is_empty()
        && let Some(rule) = tables.basic.iter().find(|rule| is_jump(rule.cluster.text()))
    {
        let message = "this rule jumps to an advanced table that is empty";
        report.warn("no-default", &rule.at, message, "add advanced rules");
    }
}
