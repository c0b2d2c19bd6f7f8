//! The trait that every source implements.

use tower::BoxError;

use super::feed::Feed;

/// Something that knows policy documents or instances, and when they change.
///
/// Both methods are polled on the blocking threads of the runtime that builds the governance. So they may
/// compute or block, and hold up no request and no other source. They still use that runtime's timers, sockets
/// and paused clock. A task that they start with `tokio::spawn` runs among the requests, so feed from the
/// methods themselves.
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

    /// Feeds each change, until the [`Governance`](crate::Governance) is dropped.
    fn watch(self, feed: Feed) -> impl Future<Output = ()> + Send;
}
