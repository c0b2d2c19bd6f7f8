//! Reading what a peer goes on sending after its exchange is over.
//!
//! Closing a socket that has unread data resets the connection, and the peer then loses whatever it has not read
//! yet (RFC 9112, section 9.6). Clients take the reset of an HTTP/2 stream that they are still writing as badly.

use std::time::Duration;

use http_body_util::BodyExt;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::runtime::Handle;
use tokio::time::timeout;

use crate::protocol::body::Body;

/// For how long in all a peer may go on sending.
pub(super) const MAX_DISCARD_TIME: Duration = Duration::from_secs(30);
/// How long a client in the middle of an upload may be silent.
pub(super) const MAX_UPLOAD_SILENCE: Duration = Duration::from_secs(5);
const BUFFER_BYTES: usize = 16 << 10;

/// Reads until the peer closes, or is silent for `max_silence`.
pub(super) async fn discard_input(mut input: impl AsyncRead + Unpin, max_silence: Duration) {
    let mut buffer = vec![0; BUFFER_BYTES];
    let reading = async { while let Ok(Ok(1..)) = timeout(max_silence, input.read(&mut buffer)).await {} };
    let _ = timeout(MAX_DISCARD_TIME, reading).await;
}

/// Starts a task that reads the rest of a request's body.
pub(super) fn discard_body(mut body: Body) {
    let reading =
        async move { while let Ok(Some(Ok(_))) = timeout(MAX_UPLOAD_SILENCE, body.frame()).await {} };
    // Bodies are also dropped when their runtime is.
    if let Ok(runtime) = Handle::try_current() {
        runtime.spawn(timeout(MAX_DISCARD_TIME, reading));
    }
}
