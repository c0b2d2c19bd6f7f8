//! The state that is passed down while a document's fields are read.

use std::ops::Range;
use std::sync::Arc;

use crate::diagnostic::{File, Place, Report};
use crate::document::Node;

/// The file that is being read, and the report that takes its faults.
///
/// Reading carries on after a fault, so that one load reports them all.
pub(crate) struct Reader<'a> {
    pub(super) file: Arc<File>,
    pub(super) report: &'a mut Report,
    /// Whether the values may be secrets, which a message must not quote.
    pub(super) hides_values: bool,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(file: Arc<File>, report: &'a mut Report) -> Self {
        Self { file, report, hides_values: false }
    }

    /// The place of a node's or a key's span.
    pub(super) fn place(&self, span: &Range<u32>) -> Place {
        self.file.place(span.start as usize..span.end as usize)
    }

    /// Runs `read` with the warnings about JoyLive turned off, for a format that is not JoyLive's.
    pub(super) fn without_java<T>(&mut self, read: impl FnOnce(&mut Self) -> T) -> T {
        let java = std::mem::replace(&mut self.report.java, false);
        let value = read(self);
        self.report.java = java;
        value
    }

    /// Reports that `node` is not of the `expected` type.
    pub(super) fn report_wrong_type(&mut self, node: &Node, expected: &str, help: &str) {
        let found =
            if self.hides_values && node.text().is_some() { "other text".into() } else { node.describe() };
        let message = format_args!("expected {expected}, found {found}");
        self.report.error("wrong-type", &self.place(&node.span), message, help);
    }
}
