//! Liveway beside its peers, on the same work. `scripts/bench` runs all of it, and
//! `docs/performance.md` has the method and the figures.

pub mod decisions;
pub mod gateway;
pub mod growth;
pub mod grpc;
pub mod measure;
mod peers;
pub mod policy;
pub mod stacks;
