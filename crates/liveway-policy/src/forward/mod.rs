//! BFE's forwarding tables: from a request to the name of a cluster.

pub mod api;
mod basic;
mod expression;
mod primitive;
mod syntax;
mod test;

use std::sync::Arc;

use self::basic::BasicTable;
pub use self::expression::Expression;
pub use self::syntax::Fault;
use crate::Text;
use crate::compiler::Compiler;
use crate::diagnostic::Place;
use crate::draw::{Draw, Step};
use crate::format::At;
use crate::format::forward::{AdvancedRule, Tables};
use crate::refusal::{Reason, Refusal};
use crate::request::Request;

const JUMP: &str = "GO_TO_ADVANCED_RULES";
const CONF_JUMP: &str = "ADVANCED_MODE";

fn is_jump(cluster: &str) -> bool {
    cluster == JUMP || cluster == CONF_JUMP
}

#[derive(Debug, Default)]
pub struct Forwarding {
    pub products: Vec<Product>,
}

#[derive(Debug)]
pub struct Product {
    pub name: Text,
    basic: BasicTable,
    advanced: Vec<(Expression, Text, Place)>,
    pub(crate) written: Arc<Tables>,
}

impl Forwarding {
    pub(crate) fn compile<'a>(written: impl Iterator<Item = &'a Tables>, compiler: &mut Compiler) -> Self {
        let mut products = Vec::<Product>::new();
        for tables in written {
            if let Some(earlier) = products.iter().find(|earlier| earlier.name == tables.product) {
                let message = format_args!(
                    "the product `{}` already has tables, at {}",
                    tables.product, earlier.written.at
                );
                compiler.report.error(
                    "duplicate",
                    &tables.at,
                    message,
                    "keep each product's tables in one file",
                );
            }
            products.push(Product::compile(tables, compiler));
        }
        Self { products }
    }

    /// The product with this name or, with no name, the only one. `None` if there are no tables.
    pub fn product(&self, name: Option<&str>) -> Result<Option<&Product>, Refusal> {
        let cause = match (name, &self.products[..]) {
            (None, []) => return Ok(None),
            (None, [only]) => return Ok(Some(only)),
            (None, _) => "The policy has several products, and none is chosen.".to_owned(),
            (Some(name), products) => match products.iter().find(|product| product.name == name) {
                Some(product) => return Ok(Some(product)),
                None => format!("The policy has no product `{name}`."),
            },
        };
        Err(Refusal::from(Reason::NoRoute).because(cause))
    }
}

impl Product {
    fn compile(tables: &Tables, compiler: &mut Compiler) -> Self {
        let basic = BasicTable::compile(&tables.basic, &mut compiler.report);
        let advanced: Vec<_> =
            tables.advanced.iter().filter_map(|rule| advanced_rule(rule, compiler)).collect();
        let report = &mut compiler.report;
        let default = advanced.iter().position(|(expression, ..)| expression.is_default());
        if let Some((_, _, at)) = default.and_then(|default| advanced.get(default + 1)) {
            report.warn(
                "never-matches",
                at,
                "an earlier `default_t()` takes every request",
                "move this rule above it",
            );
        }
        let complete = advanced.len() == tables.advanced.len();
        if let Some((_, _, at)) = advanced.last().filter(|(last, ..)| complete && !last.is_default()) {
            let (message, help) = (
                "the last advanced rule is not `default_t()`",
                "add one, for the requests that no rule matches",
            );
            if tables.conf.is_some() {
                report.warn("no-default", at, message, help)
            } else {
                report.error("no-default", at, message, help)
            }
        }
        let jump = tables.basic.iter().find(|rule| is_jump(rule.cluster.text()));
        if let Some(rule) = jump.filter(|_| tables.advanced.is_empty()) {
            report.warn(
                "no-default",
                &rule.at,
                "this rule jumps to an advanced table that is empty",
                "add advanced rules",
            );
        }
        Self { name: tables.product.clone(), basic, advanced, written: Arc::new(tables.clone()) }
    }

    /// `now` gives seconds since 1970.
    pub fn cluster(
        &self,
        request: &Request<'_>,
        now: &dyn Fn() -> i64,
        draw: &mut impl Draw,
    ) -> Option<&str> {
        match self.basic.find(request).map(|rule| &self.written.basic[rule]) {
            Some(rule) if !is_jump(rule.cluster.text()) => {
                draw.note(
                    Step::Cluster,
                    format_args!("`{}`, by the basic rule at {}", rule.cluster.text(), rule.at),
                );
                return Some(rule.cluster.text());
            }
            Some(rule) => draw.note(
                Step::Cluster,
                format_args!("the basic rule at {} jumps to the advanced table", rule.at),
            ),
            None => draw.note(Step::Cluster, format_args!("no basic rule matches")),
        }
        let (_, cluster, at) =
            self.advanced.iter().find(|(expression, ..)| expression.holds(request, now))?;
        draw.note(Step::Cluster, format_args!("`{cluster}`, by the advanced rule at {at}"));
        Some(cluster)
    }

    /// The name of the document that holds the tables.
    pub fn file(&self) -> Option<&str> {
        self.written.at.file().map(|file| file.name.as_str())
    }

    /// Each mention of a cluster.
    pub fn clusters(&self) -> impl Iterator<Item = &At<Text>> {
        let basic = self.written.basic.iter().map(|rule| &rule.cluster);
        let all = basic.chain(self.written.advanced.iter().map(|rule| &rule.cluster));
        all.filter_map(|cluster| cluster.given()).filter(|cluster| !is_jump(cluster))
    }

    /// Whether the basic table has rules for this very host or its wildcard.
    pub(crate) fn lists_host(&self, host: &str) -> bool {
        self.basic.of_host(host).is_some()
    }
}

fn advanced_rule(rule: &AdvancedRule, compiler: &mut Compiler) -> Option<(Expression, Text, Place)> {
    let report = &mut compiler.report;
    let (text, cluster) = (
        rule.expression.required("expression", &rule.at, report),
        rule.cluster.required("cluster_name", &rule.at, report),
    );
    if let Some(jump) = cluster.filter(|cluster| is_jump(cluster)) {
        report.error(
            "bad-rule",
            &jump.at,
            "an advanced rule cannot jump to the advanced table",
            "name a cluster",
        );
    }
    let (text, mut warnings) = (text?, Vec::new());
    let compiled = Expression::parse(text, &mut compiler.patterns, &mut warnings);
    for Fault { code, offset, message, help } in warnings {
        report.warn(code, &text.at.within(text, offset), message, help);
    }
    let refuse = |Fault { code, offset, message, help }| {
        report.error(code, &text.at.within(text, offset), message, help)
    };
    Some((compiled.map_err(refuse).ok()?, cluster?.value.clone(), rule.at.clone()))
}
