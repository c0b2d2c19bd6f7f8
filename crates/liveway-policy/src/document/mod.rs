//! Documents as they are stored, and the tree of values that each one holds.

mod decode;
pub(crate) mod edit;
mod json;
mod tree;
mod yaml;

use std::fs;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

pub(crate) use self::tree::{Entry, Node, Value};
use crate::diagnostic::{Diagnostics, File, Report};
use crate::limits;

/// A policy document in JSON or YAML, with the name that diagnostics call it by.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Document {
    name: Arc<str>,
    content: Bytes,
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

    /// The content in UTF-8; empty if it cannot be decoded.
    #[doc(hidden)]
    pub fn text(&self) -> String {
        decode::decode(self, &mut Report::default()).map(|file| file.text.clone()).unwrap_or_default()
    }

    /// Whether it is well formed and describes nothing.
    #[doc(hidden)]
    pub fn is_blank(&self) -> bool {
        self.content.len() < 4_096
            && self.parse(&mut Report::default()).is_some_and(|(_, roots)| roots.iter().all(Node::is_blank))
    }

    /// The decoded text and its top-level values: one for JSON, any number for YAML.
    pub(crate) fn parse(&self, report: &mut Report) -> Option<(Arc<File>, Vec<Node>)> {
        let file = decode::decode(self, report)?;
        let start = file.text.trim_start();
        let named_json = self.name.ends_with(".json") || self.name.ends_with(".data");
        let parsed = match start.starts_with(['{', '[', '/']) {
            _ if start.is_empty() => Ok(Vec::new()),
            true if named_json => json::parse(&file.text),
            true => json::parse(&file.text).or_else(|_| yaml::parse(&file.text)),
            false => yaml::parse(&file.text),
        };
        match parsed {
            // A file that is being written often has its first comment and nothing else.
            Ok(roots) if roots.iter().all(|root| matches!(root.value, Value::Null)) => {
                let (message, help) =
                    ("the file is empty, or has only comments", "write `[]` for a file that holds nothing");
                report.error("empty-file", &file.place(0..0), message, help);
                None
            }
            Ok(roots) => Some((file, roots)),
            Err(fault) => {
                report.error(fault.code, &file.place(fault.offset..fault.offset), fault.message, fault.help);
                None
            }
        }
    }
}

/// Why a text is not a tree.
struct Fault {
    code: &'static str,
    offset: usize,
    message: String,
    help: &'static str,
}

impl Fault {
    fn too_deep(offset: usize) -> Self {
        let message = format!("values are nested more than {} deep", limits::NESTING);
        Self { code: "limit", offset, message, help: "no policy needs that many levels" }
    }

    fn too_many(offset: usize) -> Self {
        let message = format!("the file holds more than {} values", limits::VALUES);
        Self { code: "limit", offset, message, help: "split it into several files" }
    }
}

/// Reads a policy path: one file, or every policy file in and below a folder, in name order.
pub fn read_path(path: &Path) -> Result<Vec<Document>, Diagnostics> {
    let mut documents = Vec::new();
    if path.is_dir() {
        read_folder(path, 0, &mut documents, &mut 0)?;
    } else {
        documents.push(read_file(path)?);
    }
    if documents.is_empty() {
        let help = "their names end in .json, .yaml, .yml or .data";
        return Err(Diagnostics::of_file(
            &path.to_string_lossy(),
            "unreadable",
            "the folder holds no policy file",
            help,
        ));
    }
    Ok(documents)
}

fn read_folder(
    folder: &Path,
    depth: usize,
    documents: &mut Vec<Document>,
    seen: &mut usize,
) -> Result<(), Diagnostics> {
    let entries = fs::read_dir(folder)
        .and_then(|entries| entries.take(limits::FILES + 1).collect::<io::Result<Vec<_>>>());
    let mut entries = entries.map_err(|error| unreadable(folder, error))?;
    *seen += entries.len();
    if depth > limits::FOLDER_DEPTH || *seen > limits::FILES {
        let message =
            format!("more than {} files, or folders more than {} deep", limits::FILES, limits::FOLDER_DEPTH);
        let help = "name the policy folder itself, and look for a link that loops";
        return Err(Diagnostics::of_file(&folder.to_string_lossy(), "limit", message, help));
    }
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries.iter().filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b".")) {
        let path = entry.path();
        let extension = path.extension().unwrap_or_default();
        if path.is_dir() {
            read_folder(&path, depth + 1, documents, seen)?;
        } else if ["json", "yaml", "yml", "data"].iter().any(|known| extension.eq_ignore_ascii_case(known)) {
            documents.push(read_file(&path)?);
        }
    }
    Ok(())
}

fn read_file(path: &Path) -> Result<Document, Diagnostics> {
    let read = || {
        // Opening a pipe would wait for ever.
        if !fs::metadata(path)?.is_file() {
            return Err(io::Error::other("not a regular file"));
        }
        let mut content = Vec::new();
        // One byte more than the limit is enough for the decoder to refuse it.
        fs::File::open(path)?.take(limits::FILE_BYTES as u64 + 1).read_to_end(&mut content)?;
        Ok(Document::new(path.to_string_lossy(), content))
    };
    read().map_err(|error| unreadable(path, error))
}

fn unreadable(path: &Path, error: io::Error) -> Diagnostics {
    let message = format_args!("cannot be read: {error}");
    Diagnostics::of_file(&path.to_string_lossy(), "unreadable", message, "check the path and its permissions")
}
