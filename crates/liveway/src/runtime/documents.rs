//! The documents of all the sources.

use std::sync::Arc;

use liveway_policy::Document;

/// The last documents that each source gave and that were accepted. A source is named by its position.
#[derive(Clone)]
pub(super) struct Documents {
    by_source: Vec<Arc<[Document]>>,
}

impl Documents {
    pub(super) fn new(source_count: usize) -> Self {
        Self { by_source: vec![Arc::default(); source_count] }
    }

    /// Replaces one source's documents, and returns whether they differ.
    pub(super) fn replace(&mut self, source: usize, documents: Vec<Document>) -> bool {
        let differs = *self.by_source[source] != *documents;
        self.by_source[source] = documents.into();
        differs
    }

    /// The documents of all the sources, which make one policy.
    pub(super) fn all(&self) -> Vec<Document> {
        self.by_source.iter().flat_map(|documents| documents.iter()).cloned().collect()
    }

    /// The source that holds the document with this name.
    #[cfg(feature = "gateway")]
    pub(super) fn source_of(&self, name: &str) -> Option<usize> {
        self.by_source.iter().position(|documents| documents.iter().any(|document| document.name() == name))
    }
}
