//! Liveway's tests, in one binary. Logic runs over a scripted transport with a paused clock and seeded
//! randomness; the rest runs on loopback sockets, against real processes, etcd and Redis.
#![cfg(test)]

mod callers;
mod composition;
mod edge;
mod fleet;
mod floors;
mod operators;
mod policy;
mod protection;
mod resilience;
mod rig;
mod routing;
mod traces;
