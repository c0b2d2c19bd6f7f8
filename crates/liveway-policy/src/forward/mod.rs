//! BFE's forwarding tables: from a request to the name of a cluster.
//!
//! Each [`Product`] has two tables. The `basic` table is looked up by host and path. If it has no
//! rule for the request, or its rule is a `jump`, the rules of the `advanced` table are tried in
//! order.
//!
//! An advanced rule's condition is an [`Expression`]. The `parser` reads its operators, and
//! `primitive` compiles each call in it, such as `req_host_in("a.com")`, to a `predicate`.

mod advanced;
mod api;
mod arguments;
mod basic;
mod case;
mod expression;
mod jump;
mod matcher;
mod parser;
mod predicate;
mod primitive;
mod product;
mod rewrite;
mod scanner;
mod subject;
mod syntax;
mod time;

pub use self::expression::Expression;
pub use self::product::Product;
pub use self::syntax::Fault;
use crate::compiler::Compiler;
use crate::format::forward::Tables;
use crate::refusal::{Reason, Refusal};

/// The forwarding tables of all products in a policy.
#[derive(Debug, Default)]
pub struct Forwarding {
    pub products: Vec<Product>,
}

impl Forwarding {
    pub(crate) fn compile<'a>(written: impl Iterator<Item = &'a Tables>, compiler: &mut Compiler) -> Self {
        let mut forwarding = Self::default();
        for tables in written {
            if let Some(earlier) = forwarding.find(&tables.product) {
                let message = format_args!(
                    "the product `{}` already has tables, at {}",
                    tables.product, earlier.written.at
                );
                let help = "keep each product's tables in one file";
                compiler.report.error("duplicate", &tables.at, message, help);
            }
            forwarding.products.push(Product::compile(tables, compiler));
        }
        forwarding
    }

    /// The product with this name or, with no name, the only product.
    ///
    /// Returns `Ok(None)` if no name is given and the policy has no tables.
    pub fn product(&self, name: Option<&str>) -> Result<Option<&Product>, Refusal> {
        let no_route = |cause: String| Refusal::from(Reason::NoRoute).because(cause);

        match (name, self.products.as_slice()) {
            (None, []) => Ok(None),
            (None, [only]) => Ok(Some(only)),
            (None, _) => Err(no_route("The policy has several products, and none is chosen.".to_owned())),
            (Some(name), _) => match self.find(name) {
                Some(product) => Ok(Some(product)),
                None => Err(no_route(format!("The policy has no product `{name}`."))),
            },
        }
    }

    fn find(&self, name: &str) -> Option<&Product> {
        self.products.iter().find(|product| product.name == name)
    }
}
