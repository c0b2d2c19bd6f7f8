//! The limits on one exchange with etcd, and the wording of its errors.

use std::error::Error as _;
use std::time::Duration;

use crate::error::{Error, causes, joined};

/// How long one exchange with etcd may take.
pub(crate) const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(3);
/// The most bytes in one answer from etcd.
pub(crate) const MAX_ANSWER_BYTES: usize = 128 << 20;

/// Awaits one exchange with etcd, for at most [`EXCHANGE_TIMEOUT`].
pub(crate) async fn ask<T>(
    exchange: impl Future<Output = Result<T, etcd_client::Error>>,
) -> Result<T, Error> {
    match tokio::time::timeout(EXCHANGE_TIMEOUT, exchange).await {
        Ok(answer) => answer.map_err(etcd_error),
        Err(_elapsed) => Err(Error::of_source("etcd does not answer")),
    }
}

/// Words an error of the etcd client for an operator. Of a gRPC status, only its cause is kept.
pub(crate) fn etcd_error(error: etcd_client::Error) -> Error {
    let cause = match error {
        etcd_client::Error::GRpcStatus(status) => match status.source() {
            Some(source) => joined(causes(source)),
            None => status.message().to_owned(),
        },
        other => other.to_string(),
    };
    Error::of_source(format!("etcd: {cause}"))
}
