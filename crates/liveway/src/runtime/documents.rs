//! The documents of all the sources.

use std::sync::Arc;

use liveway_policy::Document;
use liveway_policy::space::WriteStop;

/// What each source last gave, if that was accepted. A source is named by its position.
#[derive(Clone)]
pub(super) struct Documents {
    by_source: Vec<Arc<Given>>,
}

/// One source's part of the policy.
#[derive(Default, PartialEq)]
struct Given {
    documents: Vec<Document>,
    /// The writes that a shift has stopped by editing those documents.
    stop: Option<WriteStop>,
}

impl Documents {
    pub(super) fn new(source_count: usize) -> Self {
        Self { by_source: vec![Arc::default(); source_count] }
    }

    /// Replaces one source's part, and returns whether it differs.
    pub(super) fn replace(
        &mut self,
        source: usize,
        documents: Vec<Document>,
        stop: Option<WriteStop>,
    ) -> bool {
        let given = Given { documents, stop };
        let differs = *self.by_source[source] != given;
        self.by_source[source] = Arc::new(given);
        differs
    }

    /// The documents of all the sources, which make one policy.
    pub(super) fn all(&self) -> Vec<Document> {
        self.by_source.iter().flat_map(|given| &given.documents).cloned().collect()
    }

    pub(super) fn stops(&self) -> Vec<WriteStop> {
        self.by_source.iter().filter_map(|given| given.stop.clone()).collect()
    }

    /// The source that holds the document with this name.
    #[cfg(feature = "gateway")]
    pub(super) fn source_of(&self, name: &str) -> Option<usize> {
        self.by_source.iter().position(|given| given.documents.iter().any(|document| document.name() == name))
    }
}
