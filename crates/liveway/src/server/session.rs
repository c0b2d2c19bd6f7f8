//! Keeping a request's permits and context for a socket that outlives its response.

use std::fmt;
use std::sync::Arc;

use http::header::UPGRADE;
use http::{Extensions, Method, Request};
use liveway_policy::request::field;

use super::admission::Hold;
use crate::context::Context;
use crate::state::concurrency::Permit;

/// The concurrency permits and the [`Context`] of a request that opens a WebSocket.
///
/// A request gives its permits back when its response ends, and the response to an upgrade ends at once. Run the
/// socket in its session, and it counts towards the `concurrencyLimitPolicies` until it closes. Its calls then
/// carry the request's user and lane too, though not its deadline.
///
/// It is an axum extractor. Only a request for an upgrade, or a `CONNECT`, has permits in it. An open socket
/// does not count as a running write, so a shift does not wait for it.
///
/// ```
/// use axum::extract::ws::{WebSocket, WebSocketUpgrade};
/// use liveway::{Context, Session};
///
/// async fn chat(upgrade: WebSocketUpgrade, session: Session) -> axum::response::Response {
///     upgrade.on_upgrade(|socket| session.scope(talk(socket)))
/// }
///
/// async fn talk(mut socket: WebSocket) {
///     let greeting = format!("Hello, {}", Context::current().user().unwrap_or("stranger"));
///     let _ = socket.send(greeting.into()).await;
/// }
/// # let _: axum::Router = axum::Router::new().fallback(chat);
/// ```
#[derive(Clone)]
pub struct Session {
    context: Context,
    permits: Option<SharedPermits>,
}

impl Session {
    /// The session of the request with these extensions, once it has passed the server layer.
    pub fn of(extensions: &Extensions) -> Self {
        let context = extensions.get().cloned().map_or_else(Context::new, Context::without_deadline);
        Self { context, permits: extensions.get().cloned() }
    }

    /// Makes the context current whenever `future` runs, and holds the permits until it ends or is dropped.
    pub async fn scope<F: Future>(self, future: F) -> F::Output {
        let _permits = self.permits;
        self.context.scope(future).await
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").field("context", &self.context).finish_non_exhaustive()
    }
}

#[cfg(feature = "axum")]
impl<S: Sync> axum::extract::FromRequestParts<S> for Session {
    type Rejection = std::convert::Infallible;

    async fn from_request_parts(head: &mut http::request::Parts, _: &S) -> Result<Self, Self::Rejection> {
        Ok(Self::of(&head.extensions))
    }
}

/// If a request may open a socket, lets its session share the permits that it holds.
#[inline]
pub(super) fn share_permits<B>(hold: &mut Hold, request: &mut Request<B>) {
    if hold.permits.is_empty() {
        return;
    }
    let may_open_socket = request.method() == Method::CONNECT || field(request.headers(), &UPGRADE).is_some();
    if !may_open_socket {
        return;
    }

    let own: Arc<[Permit]> = hold.permits.drain(..).collect();
    hold.shared_permits = Some(own.clone());
    request.extensions_mut().get_or_insert_default::<SharedPermits>().0.push(own);
}

/// In a request's extensions, the permits that each server layer has taken for it.
#[derive(Clone, Default)]
struct SharedPermits(Vec<Arc<[Permit]>>);
