//! BFE's forwarding tables, as an API body and as a conf file.

use std::collections::BTreeMap;
use std::path::Path;

use super::field::Field;
use super::reader::Reader;
use super::table::Table;
use super::value::{At, List, Opt};
use crate::Text;
use crate::diagnostic::Place;
use crate::document::Node;

object! {
    /// One product's tables, as a body of BFE's routes API.
    Body {
        /// Rules by host and path, in any order.
        basic ["basic_forward_rules"]: List<BasicRule>,
        /// Rules by expression, tried in order.
        advanced ["forward_rules"]: List<AdvancedRule>,
    }
}

object! {
    /// The tables of any number of products, as a BFE conf file.
    Conf {
        /// The file's version.
        version ["Version"]: Opt<Text>,
        /// The basic table of each product.
        basic ["BasicRule"]: Table<List<BasicRule>>,
        /// The advanced table of each product.
        advanced ["ProductRule"]: Table<List<AdvancedRule>>,
    }
}

object! {
    /// A rule that chooses a cluster by host and path.
    BasicRule {
        /// Exact names, `*.suffix` or `*`.
        hosts ["host_names", "Hostname"]: List<At<Text>>,
        /// Exact paths, or prefixes that end in `*`.
        paths ["paths", "Path"]: List<At<Text>>,
        /// The service to call, or GO_TO_ADVANCED_RULES.
        cluster ["cluster_name", "ClusterName"]: Opt<Text>,
        /// Returned by the routes API.
        description ["description"]: Opt<Text>,
    }
}

object! {
    /// A rule that chooses a cluster by a condition.
    AdvancedRule {
        /// Returned by the routes API.
        name ["name"]: Opt<Text>,
        /// Returned by the routes API.
        description ["description"]: Opt<Text>,
        /// The condition.
        expression ["expression", "Cond"]: Opt<Text>,
        /// The service to call.
        cluster ["cluster_name", "ClusterName"]: Opt<Text>,
    }
}

/// One product's tables, from either format.
#[derive(Clone, Debug)]
pub(crate) struct Tables {
    pub(crate) product: Text,
    /// The API body or the conf file's top-level object.
    pub(crate) at: Place,
    pub(crate) basic: List<BasicRule>,
    pub(crate) advanced: List<AdvancedRule>,
    /// The whole conf file, which other products may share. An API body has none.
    pub(crate) conf: Option<Conf>,
}

impl Tables {
    /// Reads an API body. It names no product, so the product is the stem of the file's name.
    pub(super) fn from_body(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let Body { at, basic, advanced } = reader.without_java(|reader| Body::read(node, reader))?;
        let file_stem = Path::new(&reader.file.name).file_stem().unwrap_or_default();
        Some(Self { product: file_stem.to_string_lossy().into(), at, basic, advanced, conf: None })
    }

    /// Reads a conf file, and returns the tables of its products in name order.
    pub(super) fn from_conf(node: &Node, reader: &mut Reader<'_>) -> Vec<Self> {
        let Some(conf) = reader.without_java(|reader| Conf::read(node, reader)) else { return Vec::new() };
        conf.version.required("Version", &conf.at, reader.report);

        let empty_tables = |product: &Text| Self {
            product: product.clone(),
            at: conf.at.clone(),
            basic: List::default(),
            advanced: List::default(),
            conf: Some(conf.clone()),
        };

        let mut products = BTreeMap::new();
        for (product, rules) in conf.basic.0.iter() {
            let tables = products.entry(&product.value).or_insert_with(|| empty_tables(product));
            tables.basic = rules.clone();
        }
        for (product, rules) in conf.advanced.0.iter() {
            let tables = products.entry(&product.value).or_insert_with(|| empty_tables(product));
            tables.advanced = rules.clone();
        }
        products.into_values().collect()
    }
}
