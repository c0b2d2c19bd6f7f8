//! BFE's forwarding tables, as an API body and as a conf file.

use std::collections::BTreeMap;
use std::path::Path;

use super::{At, Field, List, Opt, Reader, Table};
use crate::Text;
use crate::diagnostic::Place;
use crate::document::Node;

object!(Body {
    /// Rules by host and path, in any order.
    basic ["basic_forward_rules"]: List<BasicRule>,
    /// Rules by expression, tried in order.
    advanced ["forward_rules"]: List<AdvancedRule>,
});

object!(Conf {
    /// The file's version.
    version ["Version"]: Opt<Text>,
    /// The basic table of each product.
    basic ["BasicRule"]: Table<List<BasicRule>>,
    /// The advanced table of each product.
    advanced ["ProductRule"]: Table<List<AdvancedRule>>,
});

object!(BasicRule {
    /// Exact names, `*.suffix` or `*`.
    hosts ["host_names", "Hostname"]: List<At<Text>>,
    /// Exact paths, or prefixes that end in `*`.
    paths ["paths", "Path"]: List<At<Text>>,
    /// The service to call, or GO_TO_ADVANCED_RULES.
    cluster ["cluster_name", "ClusterName"]: Opt<Text>,
    /// Returned by the routes API.
    description ["description"]: Opt<Text>,
});

object!(AdvancedRule {
    /// Returned by the routes API.
    name ["name"]: Opt<Text>,
    /// Returned by the routes API.
    description ["description"]: Opt<Text>,
    /// The condition.
    expression ["expression", "Cond"]: Opt<Text>,
    /// The service to call.
    cluster ["cluster_name", "ClusterName"]: Opt<Text>,
});

/// One product's tables, from either format.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tables {
    pub(crate) product: Text,
    /// The API body or the conf file's top-level object.
    pub(crate) at: Place,
    pub(crate) basic: List<BasicRule>,
    pub(crate) advanced: List<AdvancedRule>,
    /// The conf file that it shares with other products.
    pub(crate) conf: Option<Conf>,
}

impl Tables {
    pub(crate) fn from_body(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let Body { at, basic, advanced } = reader.without_java(|reader| Body::read(node, reader))?;
        let product = Path::new(&reader.file.name).file_stem().unwrap_or_default().to_string_lossy().into();
        Some(Self { product, at, basic, advanced, conf: None })
    }

    pub(crate) fn from_conf(node: &Node, reader: &mut Reader<'_>) -> Vec<Self> {
        let Some(conf) = reader.without_java(|reader| Conf::read(node, reader)) else { return Vec::new() };
        conf.version.required("Version", &conf.at, reader.report);
        let mut products = BTreeMap::<Text, Self>::new();
        for (product, rules) in conf.basic.0.iter() {
            products.entry(product.value.clone()).or_default().basic = rules.clone();
        }
        for (product, rules) in conf.advanced.0.iter() {
            products.entry(product.value.clone()).or_default().advanced = rules.clone();
        }
        let complete =
            |(product, tables)| Self { product, at: conf.at.clone(), conf: Some(conf.clone()), ..tables };
        products.into_iter().map(complete).collect()
    }
}
