//! The gRPC service that the examples, tests and benchmarks call.
#![allow(missing_docs, reason = "the code is generated")]

use std::pin::Pin;

use tonic::codegen::tokio_stream::{Stream, StreamExt, once};
use tonic::{Request, Response, Status, Streaming};

tonic::include_proto!("shop");

/// The encoded `FileDescriptorSet`.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/orders.bin"));

pub type Receipts = Pin<Box<dyn Stream<Item = Result<Receipt, Status>> + Send>>;

/// An `Orders` service that answers each order, streamed or not, with what a function makes of it.
pub struct Shop<F>(pub F);

#[tonic::async_trait]
impl<F, R> orders_server::Orders for Shop<F>
where
    F: Fn(Order) -> R + Clone + Send + Sync + 'static,
    R: Future<Output = Result<Receipt, Status>> + Send + 'static,
{
    type FollowStream = Receipts;
    type PlaceManyStream = Receipts;

    async fn place(&self, order: Request<Order>) -> Result<Response<Receipt>, Status> {
        self.0(order.into_inner()).await.map(Response::new)
    }

    async fn follow(&self, order: Request<Order>) -> Result<Response<Receipts>, Status> {
        Ok(Response::new(Box::pin(once(order.into_inner()).then(self.0.clone()))))
    }

    async fn place_many(&self, orders: Request<Streaming<Order>>) -> Result<Response<Receipts>, Status> {
        Ok(Response::new(Box::pin(orders.into_inner().map_while(Result::ok).then(self.0.clone()))))
    }
}
