//! HTTP and gRPC as the layers speak them: bodies, deadlines, errors, and refusals as responses.

pub(crate) mod body;
#[cfg(any(feature = "gateway", feature = "tonic"))]
pub(crate) mod certificate;
pub(crate) mod deadline;
pub(crate) mod descriptors;
pub(crate) mod error;
pub(crate) mod grpc;
pub(crate) mod head;
pub(crate) mod http2;
pub(crate) mod reply;
pub(crate) mod saved;
pub(crate) mod unserved;
