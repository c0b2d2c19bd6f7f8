//! What each source has said, gathered into one policy and one list of instances for each service.

use std::collections::BTreeSet;
use std::sync::Arc;

use liveway_policy::load::{Loaded, Loader, Policy};
use liveway_policy::request::host_key;
use liveway_policy::{Diagnostics, Document, Instance, Map, Text};

/// Instances by the name of their service.
type Fleet = Map<Text, Vec<Arc<Instance>>>;

/// The documents and instances of all the sources. A source is named by its position.
///
/// An instance is either *listed* in a document, or *fed* by a source directly.
pub(super) struct Inputs {
    sources: Vec<SourceInput>,
    loader: Loader,
    /// The instances in the documents that were last published, by their service's own name.
    listed: Fleet,
    /// Nothing is loaded until every source has been read once, since one may refer to what another holds.
    pub(super) started: bool,
}

/// The last thing that one source said and that was accepted.
#[derive(Default)]
struct SourceInput {
    documents: Vec<Document>,
    /// By the name that the source used, in lower case. That name may be an alias.
    fed: Fleet,
}

impl Inputs {
    pub(super) fn new(loader: Loader, source_count: usize) -> Self {
        let sources = std::iter::repeat_with(SourceInput::default).take(source_count).collect();
        Self { sources, loader, listed: Fleet::default(), started: false }
    }

    pub(super) fn documents(&self, source: usize) -> &[Document] {
        &self.sources[source].documents
    }

    /// Returns the documents that the source had before.
    pub(super) fn replace_documents(&mut self, source: usize, documents: Vec<Document>) -> Vec<Document> {
        std::mem::replace(&mut self.sources[source].documents, documents)
    }

    /// Replaces the instances that a source feeds for one service, and returns whether they differ.
    pub(super) fn replace_fed(
        &mut self,
        source: usize,
        service: &str,
        instances: Vec<Arc<Instance>>,
    ) -> bool {
        let fed = &mut self.sources[source].fed;
        let name = host_key(service);

        let differs = fed.get(&*name) != Some(&instances);
        fed.insert(name.as_ref().into(), instances);
        differs
    }

    /// Takes over the instances that a load found, and returns the services whose listed instances differ.
    pub(super) fn replace_listed(&mut self, loaded: &Loaded) -> BTreeSet<Text> {
        let before = std::mem::replace(&mut self.listed, loaded.policy.by_service(&loaded.instances));
        let names = self.listed.keys().chain(before.keys());
        names.filter(|&name| before.get(name) != self.listed.get(name)).cloned().collect()
    }

    /// Compiles the documents of all the sources together.
    pub(super) fn load(&mut self) -> Result<Loaded, Diagnostics> {
        let documents: Vec<_> = self.sources.iter().flat_map(|source| &source.documents).cloned().collect();
        self.loader.load(&documents)
    }

    /// Every name under which instances are listed or fed. There may be aliases and repeats among them.
    pub(super) fn service_names(&self) -> impl Iterator<Item = &Text> {
        let fed = self.sources.iter().flat_map(|source| source.fed.keys());
        self.listed.keys().chain(fed)
    }

    /// All the instances of the service `name`: those that are listed, and those that are fed under that
    /// name or one of its aliases.
    pub(super) fn instances_of(&self, name: &Text, policy: &Policy) -> Vec<Arc<Instance>> {
        let mut instances = self.listed.get(name).cloned().unwrap_or_default();

        let aliases = policy.services.get(name).into_iter().flat_map(|service| &service.aliases);
        for name in std::iter::once(name).chain(aliases) {
            for source in &self.sources {
                if let Some(fed) = source.fed.get(name) {
                    instances.extend_from_slice(fed);
                }
            }
        }
        instances
    }

    /// The source that holds the document with this name.
    #[cfg(feature = "gateway")]
    pub(super) fn source_of(&self, name: &str) -> Option<usize> {
        let holds_it = |source: &SourceInput| source.documents.iter().any(|document| document.name() == name);
        self.sources.iter().position(holds_it)
    }
}
