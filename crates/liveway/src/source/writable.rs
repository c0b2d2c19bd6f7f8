//! The sources that a process writes to, besides reading them.
//!
//! The routes API stores its tables in the files or in etcd, and a process that shuts down takes its
//! keys out of etcd. Only built-in sources can be written to.

use std::collections::BTreeMap;
use std::sync::Arc;

#[cfg(feature = "gateway")]
use liveway_policy::Document;
use parking_lot::Mutex;

use crate::BoxFuture;
#[cfg(feature = "gateway")]
use crate::error::Error;

/// Makes new documents from the stored ones. It is called again if someone else stores first.
#[cfg(feature = "gateway")]
pub(super) type Edit = Box<dyn Fn(&[Document]) -> Result<Vec<Document>, Error> + Send + Sync>;

/// What a built-in source implements in order to be written to.
pub(super) trait Writable: Send + Sync {
    /// Removes whatever the source holds about this process. Most sources hold nothing.
    fn deregister(self: Arc<Self>) -> BoxFuture<()> {
        Box::pin(async {})
    }

    /// See [`WritableSource::edit`].
    #[cfg(feature = "gateway")]
    fn edit(self: Arc<Self>, edit: Edit) -> BoxFuture<Result<(), Error>>;
}

/// A handle to one source that can be written to.
#[derive(Clone)]
pub(crate) struct WritableSource(Arc<dyn Writable>);

impl WritableSource {
    /// Stores the documents that `edit` makes of those that are stored now, and puts them in force.
    #[cfg(feature = "gateway")]
    pub(crate) async fn edit(
        self,
        edit: impl Fn(&[Document]) -> Result<Vec<Document>, Error> + Send + Sync + 'static,
    ) -> Result<(), Error> {
        self.0.edit(Box::new(edit)).await
    }
}

/// The writable sources of one governance.
#[derive(Default)]
pub(crate) struct WritableSources {
    /// The key is the source's position among all sources, writable or not.
    by_position: Mutex<BTreeMap<usize, WritableSource>>,
}

impl WritableSources {
    pub(super) fn insert(&self, position: usize, source: Arc<dyn Writable>) {
        self.by_position.lock().insert(position, WritableSource(source));
    }

    /// The source at this position among all sources, if it can be written to.
    #[cfg(feature = "gateway")]
    pub(crate) fn get(&self, position: usize) -> Option<WritableSource> {
        self.by_position.lock().get(&position).cloned()
    }

    /// Removes this process from each source in turn.
    pub(crate) async fn deregister(&self) {
        let sources = self.by_position.lock().clone();
        for WritableSource(source) in sources.into_values() {
            source.deregister().await;
        }
    }
}
