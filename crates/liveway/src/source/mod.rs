//! Where policies and instances come from.
//!
//! Files ([`Builder::policy_dir`](crate::Builder::policy_dir)) and code are always there, `Dns` and
//! `Etcd` are behind their features, and [`Source`] adds others.

#[cfg(feature = "dns")]
mod dns;
#[cfg(feature = "etcd")]
pub(crate) mod etcd;
pub(crate) mod files;

use std::fmt;
use std::sync::{Arc, Weak};

use liveway_policy::{Diagnostics, Document, Instance};
use tower::BoxError;

#[cfg(feature = "dns")]
pub use self::dns::Dns;
#[cfg(feature = "etcd")]
pub use self::etcd::Etcd;
use crate::BoxFuture;
use crate::error::Error;
use crate::runtime::store::Store;

/// Something that knows policy documents or instances, and when they change.
///
/// ```
/// use liveway::source::{Feed, Source};
///
/// struct Registry;
///
/// impl Source for Registry {
///     async fn load(&mut self, feed: &Feed) -> Result<(), tower::BoxError> {
///         feed.instances("orders", [liveway::Instance::new("orders", "10.0.0.7:9001")?]);
///         Ok(())
///     }
///
///     async fn watch(mut self, feed: Feed) {
///         loop {
///             tokio::time::sleep(std::time::Duration::from_secs(5)).await;
///             feed.report(self.load(&feed).await);
///         }
///     }
/// }
///
/// let builder = liveway::Governance::builder("storefront").source(Registry);
/// ```
pub trait Source: Send + 'static {
    /// Feeds what is known now. An error fails [`build`](crate::Builder::build).
    fn load(&mut self, feed: &Feed) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// Feeds each change, in a task that ends with the [`Governance`](crate::Governance).
    fn watch(self, feed: Feed) -> impl Future<Output = ()> + Send;
}

/// How one [`Source`] says what it knows. What it feeds replaces what it fed before.
#[derive(Clone)]
pub struct Feed {
    store: Weak<Store>,
    writable: Weak<WritableSources>,
    source: usize,
}

impl Feed {
    pub(crate) fn new(store: &Arc<Store>, writable: &Arc<WritableSources>, source: usize) -> Self {
        Self { store: Arc::downgrade(store), writable: Arc::downgrade(writable), source }
    }

    /// Replaces this source's documents. If the policy would not load, the last good one stays and
    /// the error is reported. It compiles on the calling thread: a large policy wants `spawn_blocking`.
    pub fn documents(&self, documents: impl IntoIterator<Item = Document>) -> Result<(), Diagnostics> {
        self.store
            .upgrade()
            .map_or(Ok(()), |store| store.set_documents(self.source, documents.into_iter().collect()))
    }

    /// Replaces this source's instances of `service`. The policy is not compiled again.
    pub fn instances(&self, service: &str, instances: impl IntoIterator<Item = Instance>) {
        if let Some(store) = self.store.upgrade() {
            store.set_instances(self.source, service, instances.into_iter().map(Arc::new).collect());
        }
    }

    /// Says whether the source can be read. An error is logged, counted and shown until `Ok` follows.
    pub fn report(&self, outcome: Result<(), impl fmt::Display>) {
        if let Some(store) = self.store.upgrade() {
            store.report(self.source, outcome.err().map(|error| error.to_string()));
        }
    }

    fn keep(&self, keeper: WritableSource) {
        if let Some(writable) = self.writable.upgrade() {
            writable.0.lock().push((self.source, keeper));
        }
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed").finish_non_exhaustive()
    }
}

/// A source of any type: given its feed, it loads and returns its watch.
pub(crate) type Opening = Box<dyn FnOnce(Feed) -> BoxFuture<Result<BoxFuture<()>, Error>> + Send>;

pub(crate) fn opening(mut source: impl Source) -> Opening {
    Box::new(|feed| {
        Box::pin(async move {
            source.load(&feed).await.map_err(Error::of_source)?;
            Ok(Box::pin(source.watch(feed)) as _)
        })
    })
}

/// The built-in sources, as they are written to.
#[derive(Clone)]
pub(crate) enum WritableSource {
    #[cfg_attr(not(feature = "gateway"), expect(dead_code, reason = "only the routes API writes files"))]
    Files(Arc<files::Watched>),
    #[cfg(feature = "etcd")]
    Etcd(Arc<etcd::Handle>),
}

impl WritableSource {
    pub(crate) async fn deregister(&self) {
        match self {
            Self::Files(_) => {}
            #[cfg(feature = "etcd")]
            Self::Etcd(handle) => handle.deregister().await,
        }
    }

    /// Stores the documents that `edit` makes of those that are stored now, and puts them in force.
    #[cfg(feature = "gateway")]
    pub(crate) async fn edit(
        self,
        edit: impl Fn(&[Document]) -> Result<Vec<Document>, Error> + Send + Sync + 'static,
    ) -> Result<(), Error> {
        match self {
            Self::Files(watched) => {
                tokio::task::spawn_blocking(move || watched.edit(edit)).await.map_err(Error::of_source)?
            }
            #[cfg(feature = "etcd")]
            Self::Etcd(handle) => handle.edit(edit).await,
        }
    }
}

/// The sources that can be written to, each with its position among all sources.
#[derive(Default)]
pub(crate) struct WritableSources(parking_lot::Mutex<Vec<(usize, WritableSource)>>);

impl WritableSources {
    #[cfg(feature = "gateway")]
    pub(crate) fn get(&self, position: usize) -> Option<WritableSource> {
        self.0.lock().iter().find(|(own, _)| *own == position).map(|(_, source)| source.clone())
    }

    pub(crate) async fn deregister(&self) {
        let sources = self.0.lock().clone();
        for (_, source) in sources {
            source.deregister().await;
        }
    }
}
