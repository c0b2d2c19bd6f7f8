//! A policy document as it is stored: a name and some bytes.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use super::decode::decode;
use super::error::ParseError;
use super::tree::Node;
use super::{json, yaml};
use crate::diagnostic::{File, Report};

/// A document of this many bytes is taken to hold something, and is not parsed to find out.
const NEVER_BLANK_BYTES: usize = 4_096;

/// A policy document in JSON or YAML, with the name that diagnostics call it by.
#[derive(Clone, PartialEq, Eq)]
pub struct Document {
    name: Arc<str>,
    content: Bytes,
}

/// A document that has been decoded and parsed.
pub(crate) struct Parsed {
    /// The decoded text, to which the spans of the nodes refer.
    pub(crate) file: Arc<File>,
    /// The top-level values: one for JSON, any number for YAML.
    pub(crate) roots: Vec<Node>,
}

impl Document {
    /// A document called `name`. Its kind is told by its content; only a forwarding table in
    /// BFE's API format takes its product from the name's stem.
    pub fn new(name: impl AsRef<str>, content: impl Into<Vec<u8>>) -> Self {
        Self { name: name.as_ref().into(), content: content.into().into() }
    }

    /// The path or name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The bytes as stored.
    pub fn content(&self) -> &[u8] {
        &self.content
    }

    /// The content in UTF-8, or an empty string if it cannot be decoded.
    #[doc(hidden)]
    pub fn text(&self) -> String {
        let file = decode(&self.name, &self.content, &mut Report::default());
        file.map(|file| file.text.clone()).unwrap_or_default()
    }

    /// Whether the document is well formed and describes nothing, as `[]` does.
    #[doc(hidden)]
    pub fn is_blank(&self) -> bool {
        if self.content.len() >= NEVER_BLANK_BYTES {
            return false;
        }
        self.parse(&mut Report::default()).is_some_and(|parsed| parsed.roots.iter().all(Node::is_blank))
    }

    /// Decodes and parses the document. Returns `None` after reporting an error.
    pub(crate) fn parse(&self, report: &mut Report) -> Option<Parsed> {
        let file = decode(&self.name, &self.content, report)?;

        let roots = match self.parse_text(&file.text) {
            Ok(roots) => roots,
            Err(ParseError { code, offset, message, help }) => {
                report.error(code, &file.place(offset..offset), message, help);
                return None;
            }
        };

        // A file that is still being written often has its first comment and nothing else.
        if roots.iter().all(Node::is_null) {
            let help = "write `[]` for a file that holds nothing";
            report.error("empty-file", &file.place(0..0), "the file is empty, or has only comments", help);
            return None;
        }
        Some(Parsed { file, roots })
    }

    /// Parses `text` as JSON or as YAML, going by its first character and the document's name.
    fn parse_text(&self, text: &str) -> Result<Vec<Node>, ParseError> {
        let start = text.trim_start();
        let starts_like_json = start.starts_with(['{', '[', '/']);
        let is_named_json = self.name.ends_with(".json") || self.name.ends_with(".data");

        if start.is_empty() {
            Ok(Vec::new())
        } else if !starts_like_json {
            yaml::parse(text)
        } else if is_named_json {
            json::parse(text)
        } else {
            // YAML's flow style also starts with a bracket.
            json::parse(text).or_else(|_| yaml::parse(text))
        }
    }
}

/// The content is left out, since it may hold secrets.
impl fmt::Debug for Document {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Document").field("name", &self.name).finish_non_exhaustive()
    }
}
