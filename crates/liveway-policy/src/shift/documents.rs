//! Loading and editing the documents of a shift.

use crate::document::Document;
use crate::document::edit::written_out;
use crate::load::{Loaded, load};
use crate::policy::Policy;

/// Loads documents as they were given.
pub(super) fn load_original(documents: &[Document]) -> Result<Loaded, String> {
    load(documents).map_err(|diagnostics| diagnostics.errors().to_string())
}

/// Loads documents after an edit. The error says that the edit is at fault.
pub(super) fn load_edited(edited: &[Document]) -> Result<Loaded, String> {
    load_original(edited).map_err(|errors| format!("the edited policy would not load: {errors}"))
}

/// Makes an edit in place or, if that fails, in documents whose YAML anchors have been expanded.
///
/// A value that anchors share cannot be edited for one unit alone, yet a unit must be evacuated all the
/// same. If both tries fail, the first error is returned.
pub(super) fn edit_despite_anchors(
    documents: &[Document],
    edit: impl Fn(&[Document]) -> Result<Vec<Document>, String>,
) -> Result<Vec<Document>, String> {
    let first_error = match edit(documents) {
        Ok(edited) => return Ok(edited),
        Err(error) => error,
    };

    let policy = load_original(documents)?.policy;
    let expanded: Vec<_> = documents.iter().map(|document| expand_anchors(document, &policy)).collect();
    edit(&expanded).map_err(|_| first_error)
}

/// Writes out in full a document that holds a live space and may have anchors. Any other is kept as it is.
fn expand_anchors(document: &Document, policy: &Policy) -> Document {
    let mut space_files = policy.spaces.list.iter().filter_map(|space| space.written.at.file());
    let holds_space = space_files.any(|file| file.name == document.name());
    let may_have_anchors = document.text().contains('&');

    if holds_space
        && may_have_anchors
        && let Some(expanded) = written_out(document)
    {
        return expanded;
    }
    document.clone()
}
