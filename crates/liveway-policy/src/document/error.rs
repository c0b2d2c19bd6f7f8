//! The error that the JSON and YAML parsers share.

use crate::limits;

/// Why a text cannot be read as a tree. It becomes a diagnostic with the same fields.
pub(super) struct ParseError {
    pub(super) code: &'static str,
    /// The byte of the decoded text at which parsing stopped.
    pub(super) offset: usize,
    pub(super) message: String,
    pub(super) help: &'static str,
}

impl ParseError {
    pub(super) fn syntax(offset: usize, message: String, help: &'static str) -> Self {
        Self { code: "syntax", offset, message, help }
    }

    pub(super) fn too_deep(offset: usize) -> Self {
        let message = format!("values are nested more than {} deep", limits::NESTING);
        Self { code: "limit", offset, message, help: "no policy needs that many levels" }
    }

    pub(super) fn too_many_values(offset: usize) -> Self {
        let message = format!("the file holds more than {} values", limits::VALUES);
        Self { code: "limit", offset, message, help: "split it into several files" }
    }

    pub(super) fn aliases_too_large(offset: usize) -> Self {
        let message = format!("anchors and aliases expand to more than {} MiB", limits::ALIAS_BYTES >> 20);
        Self { code: "limit", offset, message, help: "use fewer aliases within aliases" }
    }
}
