//! Reads the documents under a policy path from the file system.

use std::fmt::Display;
use std::fs::{self, DirEntry};
use std::io::{self, Read};
use std::path::Path;

use super::stored::Document;
use crate::diagnostic::Diagnostics;
use crate::limits;

/// The extensions, in any case, of the files that are read from a folder.
const POLICY_EXTENSIONS: [&str; 4] = ["json", "yaml", "yml", "data"];

/// Reads a policy path: one file, or every policy file in and below a folder, in name order.
pub fn read_path(path: &Path) -> Result<Vec<Document>, Diagnostics> {
    if !path.is_dir() {
        return Ok(vec![read_file(path)?]);
    }

    let mut walk = FolderWalk::default();
    walk.read_folder(path, 0)?;

    if walk.documents.is_empty() {
        let help = "their names end in .json, .yaml, .yml or .data";
        return Err(path_error(path, "unreadable", "the folder holds no policy file", help));
    }
    Ok(walk.documents)
}

/// A depth-first walk through a policy folder.
#[derive(Default)]
struct FolderWalk {
    documents: Vec<Document>,
    /// The entries of all folders so far, policy files or not. This count is what
    /// [`limits::FILES`] bounds.
    entries_listed: usize,
}

impl FolderWalk {
    fn read_folder(&mut self, folder: &Path, depth: usize) -> Result<(), Diagnostics> {
        let mut entries = list_folder(folder).map_err(|error| unreadable(folder, &error))?;

        self.entries_listed += entries.len();
        if depth > limits::FOLDER_DEPTH || self.entries_listed > limits::FILES {
            return Err(too_many_files(folder));
        }

        entries.sort_by_key(DirEntry::file_name);
        for entry in entries.iter().filter(|entry| !is_hidden(entry)) {
            let path = entry.path();
            if path.is_dir() {
                self.read_folder(&path, depth + 1)?;
            } else if has_policy_extension(&path) {
                self.documents.push(read_file(&path)?);
            }
        }
        Ok(())
    }
}

/// Lists a folder, and stops as soon as it has more entries than the limit allows.
fn list_folder(folder: &Path) -> io::Result<Vec<DirEntry>> {
    fs::read_dir(folder)?.take(limits::FILES + 1).collect()
}

fn is_hidden(entry: &DirEntry) -> bool {
    entry.file_name().as_encoded_bytes().starts_with(b".")
}

fn has_policy_extension(path: &Path) -> bool {
    let extension = path.extension().unwrap_or_default();
    POLICY_EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known))
}

fn read_file(path: &Path) -> Result<Document, Diagnostics> {
    let content = read_bytes(path).map_err(|error| unreadable(path, &error))?;
    Ok(Document::new(path.to_string_lossy(), content))
}

fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    // Opening a pipe would wait for ever.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("not a regular file"));
    }

    // One byte more than the limit is enough for the decoder to refuse the file.
    let most_bytes = limits::FILE_BYTES as u64 + 1;
    let mut content = Vec::new();
    fs::File::open(path)?.take(most_bytes).read_to_end(&mut content)?;
    Ok(content)
}

fn unreadable(path: &Path, error: &io::Error) -> Diagnostics {
    let message = format_args!("cannot be read: {error}");
    path_error(path, "unreadable", message, "check the path and its permissions")
}

fn too_many_files(folder: &Path) -> Diagnostics {
    let message =
        format_args!("more than {} files, or folders more than {} deep", limits::FILES, limits::FOLDER_DEPTH);
    path_error(folder, "limit", message, "name the policy folder itself, and look for a link that loops")
}

fn path_error(path: &Path, code: &'static str, message: impl Display, help: &str) -> Diagnostics {
    Diagnostics::of_file(&path.to_string_lossy(), code, message, help)
}
