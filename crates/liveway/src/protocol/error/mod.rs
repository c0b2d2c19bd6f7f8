//! How a call or a body fails, and whose fault that is.

mod classify;

use std::error::Error as StdError;
use std::fmt;

use liveway_policy::Refusal;
use tower::BoxError;

pub(crate) use self::classify::is_shortage;
use self::classify::{as_call_error, connect_kind, has_shortage, is_malformed_answer, kind_of};
use super::grpc;
use crate::error::{causes, joined};

/// How a call or a body failed. The kind decides whether the call is retried, and whether the
/// failure counts against the instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallErrorKind {
    /// No connection could be made, so the request was never sent.
    ///
    /// The request goes to another instance, under any policy. This one is avoided for a while, and its
    /// breakers count a failure.
    Connect,
    /// The request was never processed, through no fault of the instance: the connection was closing or
    /// refused the stream, or this process had no file descriptor, port or memory left for one.
    ///
    /// The request is sent again, under any policy. Nothing counts against the instance.
    Unsent,
    /// The request may have been processed, and its answer is missing or cut short.
    ///
    /// Under `failover` a request that is safe to repeat is retried. The breakers count a failure.
    NoAnswer,
    /// A deadline or an idle limit passed while a body was being read.
    Timeout,
    /// The request or its body is at fault. It is not retried, and counts against nobody.
    Request,
    /// A layer of the application's failed, and not the network.
    ///
    /// The error goes to the caller, under `failsafe` and for gRPC too. It is not retried, and counts
    /// against nobody.
    Middleware,
}

/// A call that got no response, or a [`Body`](crate::Body) that broke off.
///
/// A refusal is not an error: it is a response, with a [`Refusal`](crate::Refusal) in its extensions.
///
/// When a layer or a transport of yours fails, its error becomes the [`source`](StdError::source). The
/// [kind](CallErrorKind) follows from that error and its own sources:
///
/// | Among them is | Kind |
/// |---|---|
/// | the error of another call, which your layer has made through a client of Liveway's | `Middleware` |
/// | any other `CallError`, such as one from [`new`](Self::new) | that error's |
/// | a failure to connect for lack of file descriptors, ports or memory | `Unsent` |
/// | a refused connection, or a connect error of hyper-util or reqwest | `Connect` |
/// | an error of hyper or h2 that says that the request was not processed | `Unsent` |
/// | any other I/O, hyper, h2 or reqwest error, or the `Elapsed` of Tower or Tokio | `NoAnswer` |
/// | none of these | `Middleware` |
#[derive(Debug)]
pub struct CallError {
    kind: CallErrorKind,
    cause: BoxError,
    /// Whether a call has ended with it. If it then comes back from an inner service, a
    /// layer there has made a call of its own.
    has_ended_a_call: bool,
    /// Whether something other than the instance may well be the cause, whatever the kind.
    excuses_instance: bool,
}

impl CallError {
    /// An error of a known kind. A transport or a layer of your own returns it to say what its own
    /// error type cannot.
    ///
    /// ```
    /// use liveway::{Body, CallError, CallErrorKind};
    /// # use tower::{Layer, ServiceExt};
    /// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
    /// # let policy = "instances: [{ service: stock, address: 'down:80' }, { service: stock, address: 'up:80' }]";
    /// # let policy = liveway::Document::new("stock.yaml", policy);
    /// # let governance = liveway::Governance::builder("storefront").policy(policy).build().await?;
    ///
    /// let transport = tower::service_fn(async |request: http::Request<Body>| match request.uri().host() {
    ///     Some("down") => Err(CallError::new(CallErrorKind::Connect, "no tunnel to that host")),
    ///     _ => Ok(http::Response::new(Body::empty())),
    /// });
    /// let client = governance.client_layer().layer(transport);
    ///
    /// // Nothing was sent to `down`, so even a POST goes on to the other instance.
    /// for _ in 0..10 {
    ///     let request = http::Request::post("http://stock/orders").body(Body::empty())?;
    ///     assert_eq!(client.clone().oneshot(request).await?.status(), 200);
    /// }
    /// # Ok(()) }
    /// ```
    pub fn new(kind: CallErrorKind, cause: impl Into<BoxError>) -> Self {
        Self { kind, cause: cause.into(), has_ended_a_call: false, excuses_instance: false }
    }

    /// How it failed.
    pub fn kind(&self) -> CallErrorKind {
        self.kind
    }

    /// Classifies the error of an inner service, which may be a transport or a layer of the user's.
    pub(crate) fn of_service(error: impl Into<BoxError>) -> Self {
        match Self::passed_on(error) {
            own if own.has_ended_a_call => Self::new(CallErrorKind::Middleware, own),
            own => own,
        }
    }

    /// The same for a layer that makes no attempt of its own. To it, the call that has ended may be its own.
    pub(crate) fn passed_on(error: impl Into<BoxError>) -> Self {
        match error.into().downcast::<Self>() {
            Ok(own) => *own,
            Err(cause) => Self::new(kind_of(&*cause).unwrap_or(CallErrorKind::Middleware), cause),
        }
    }

    /// Classifies a failure to make a connection.
    pub(crate) fn of_connecting(cause: BoxError) -> Self {
        Self::new(connect_kind(&*cause), cause)
    }

    /// Classifies the error of a connection or a body. Whatever its type, an answer is cut short.
    pub(crate) fn of_stream(error: impl Into<BoxError>) -> Self {
        match error.into().downcast::<Self>() {
            Ok(own) => *own,
            Err(cause) => Self::new(kind_of(&*cause).unwrap_or(CallErrorKind::NoAnswer), cause),
        }
    }

    /// The error as the caller gets it.
    pub(crate) fn ending_a_call(self) -> Self {
        Self { has_ended_a_call: true, ..self }
    }

    pub(crate) fn excusing_the_instance(self) -> Self {
        Self { excuses_instance: true, ..self }
    }

    /// Whether the failure counts against the instance. A stream that a connection did not take says nothing
    /// about it.
    pub(crate) fn blames_instance(&self) -> bool {
        let is_excused = causes(self).filter_map(as_call_error).any(|error| error.excuses_instance);
        !self.is_local() && self.kind != CallErrorKind::Unsent && !is_excused && !self.is_shortage()
    }

    /// Whether this process has run out of something that a connection needs.
    pub(crate) fn is_shortage(&self) -> bool {
        has_shortage(self)
    }

    pub(crate) fn is_of_handshake(&self) -> bool {
        causes(self).any(|cause| HandshakeError::of(cause).is_some())
    }

    /// The refusal that the transport has given as the cause, if it has.
    pub(crate) fn refusal(&self) -> Option<&Refusal> {
        causes(self).find_map(|cause| cause.downcast_ref()).filter(|_| self.kind == CallErrorKind::Request)
    }

    /// Whether the fault is in this process, so that another instance would do no better.
    pub(crate) fn is_local(&self) -> bool {
        matches!(self.kind, CallErrorKind::Request | CallErrorKind::Middleware)
    }

    #[cfg(feature = "reqwest")]
    pub(crate) fn into_cause<E: StdError + 'static>(self) -> Result<E, Self> {
        match self.cause.downcast() {
            Ok(cause) => Ok(*cause),
            Err(cause) => Err(Self { cause, ..self }),
        }
    }

    /// The error and its causes in one line, for a log or a span. The request's URL is left out.
    pub(crate) fn with_causes(&self) -> String {
        // A request's body fails with a `CallError` too, whose text would speak of an answer.
        let is_of_body =
            |cause: &(dyn StdError + 'static)| self.kind == CallErrorKind::Request && cause.is::<Self>();
        let sources = causes(self).skip(1).filter(|&cause| !names_the_url(cause) && !is_of_body(cause));
        joined(causes(self).take(1).chain(sources))
    }

    /// For an error of Liveway's own transport, whether it is that of an HTTP/1.1 connection.
    pub(crate) fn is_of_http1(&self) -> bool {
        causes(self).any(|cause| cause.is::<hyper::Error>())
    }

    /// The code with which the server has reset the stream, if it has.
    pub(crate) fn reset_code(&self) -> Option<h2::Reason> {
        let mut errors = causes(self).filter_map(|cause| cause.downcast_ref::<h2::Error>());
        errors.find(|error| error.is_reset() && error.is_remote())?.reason()
    }

    /// The status that gRPC gives to a stream that the server has reset.
    pub(crate) fn grpc_code(&self) -> Option<u16> {
        Some(match self.reset_code()? {
            h2::Reason::CANCEL => grpc::CANCELLED,
            h2::Reason::INADEQUATE_SECURITY => grpc::PERMISSION_DENIED,
            h2::Reason::ENHANCE_YOUR_CALM => grpc::RESOURCE_EXHAUSTED,
            h2::Reason::REFUSED_STREAM => grpc::UNAVAILABLE,
            _ => grpc::INTERNAL,
        })
    }
}

/// A TLS handshake that has failed, with the cause in words. No request was processed on its connection.
#[derive(Debug)]
#[cfg_attr(not(feature = "tls"), allow(dead_code))]
pub(crate) struct HandshakeError(pub(crate) String);

impl HandshakeError {
    /// The kind of the I/O error that wraps one. No socket fails with it once it is connected.
    pub(crate) const IO_KIND: std::io::ErrorKind = std::io::ErrorKind::PermissionDenied;

    /// The handshake's error that `error` is, or that it wraps as an I/O error.
    pub(crate) fn of<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a Self> {
        match error.downcast_ref::<std::io::Error>() {
            Some(wrapper) => wrapper.get_ref()?.downcast_ref(),
            None => error.downcast_ref(),
        }
    }
}

impl fmt::Display for HandshakeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl StdError for HandshakeError {}

/// A URL may have a user or a secret in its query.
#[cfg(feature = "reqwest")]
fn names_the_url(cause: &(dyn StdError + 'static)) -> bool {
    cause.is::<reqwest::Error>()
}

#[cfg(not(feature = "reqwest"))]
fn names_the_url(_: &(dyn StdError + 'static)) -> bool {
    false
}

impl fmt::Display for CallError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.kind {
            CallErrorKind::Unsent if self.is_shortage() => "this process has no room for another connection",
            CallErrorKind::NoAnswer if causes(self).any(is_malformed_answer) => {
                "the answer cannot be read as HTTP"
            }
            CallErrorKind::Connect if self.is_of_handshake() => "the TLS handshake failed",
            CallErrorKind::Connect => "no connection could be made",
            CallErrorKind::Unsent => "the connection did not take the request",
            CallErrorKind::NoAnswer => "the answer is missing or cut short",
            CallErrorKind::Timeout => "the body took too long",
            CallErrorKind::Request => "the request could not be sent",
            CallErrorKind::Middleware => "a layer around the call failed",
        })
    }
}

impl StdError for CallError {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(&*self.cause)
    }
}
