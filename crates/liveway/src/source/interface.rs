//! The trait that every source implements, and the form in which the builder holds a source.

use tower::BoxError;

use super::feed::Feed;
use crate::BoxFuture;
use crate::error::Error;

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

/// A source of any type that has not loaded yet. Given its feed, it loads and returns its watch.
pub(crate) type Opening = Box<dyn FnOnce(Feed) -> BoxFuture<Result<Watch, Error>> + Send>;

/// The future of [`Source::watch`], which the builder spawns.
type Watch = BoxFuture<()>;

/// Erases the type of a source. `dyn Source` cannot do that, because the trait's methods are async.
pub(crate) fn opening(mut source: impl Source) -> Opening {
    Box::new(|feed| {
        Box::pin(async move {
            source.load(&feed).await.map_err(Error::of_source)?;
            let watch: Watch = Box::pin(source.watch(feed));
            Ok(watch)
        })
    })
}
