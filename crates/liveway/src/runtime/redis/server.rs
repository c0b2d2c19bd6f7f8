//! Running the script on one Redis.
//!
//! The script is sent again only if it cannot have run: there was no connection, or the node has said so.

use std::sync::Arc;

use redis::{ErrorKind, FromRedisValue, RedisError, ServerErrorKind, Value};

use super::log::Log;
use super::node::{Failure, Node};
use super::script::{Decision, Invocation, Reply, Sending};

/// One Redis as limits name it.
pub(super) struct Server {
    node: Node,
    log: Arc<Log>,
}

impl Server {
    pub(super) fn new(node: Node, log: Arc<Log>) -> Self {
        Self { node, log }
    }

    /// Asks for the permits of an invocation. `None` if Redis has made no decision.
    pub(super) async fn reserve(&self, script: &Invocation) -> Option<Decision> {
        let node = &self.node;
        match run(script, node).await {
            Ok(reply) => match Reply::from_redis_value(reply) {
                Ok(reply) => return Some(reply.into()),
                Err(error) => self.log.warn("the answer of Redis cannot be read", &node.address, error),
            },
            Err(Failure::Refused(error)) if is_from_replica(&error) => {
                self.log.warn("this node of Redis is not the primary", &node.address, error);
                // A hosted Redis fails over by giving its name to another machine.
                node.disconnect();
            }
            Err(Failure::Refused(error)) => {
                self.log.warn("Redis answered with an error", &node.address, error)
            }
            Err(Failure::NotSent | Failure::Unanswered) => {}
        }
        None
    }
}

/// Runs the script by its hash. A node that has restarted or has just taken over is given its text.
async fn run(script: &Invocation, node: &Node) -> Result<Value, Failure> {
    match node.ask(&script.commands(Sending { with_text: false })).await {
        Err(Failure::Refused(error)) if is(&error, ServerErrorKind::NoScript) => {
            node.ask(&script.commands(Sending { with_text: true })).await
        }
        outcome => outcome,
    }
}

fn is(error: &RedisError, kind: ServerErrorKind) -> bool {
    error.kind() == ErrorKind::Server(kind)
}

/// Whether the script was stopped at its first write. Before version 7, Redis wraps that error in another.
fn is_from_replica(error: &RedisError) -> bool {
    is(error, ServerErrorKind::ReadOnly)
        || is(error, ServerErrorKind::MasterDown)
        || error.detail().is_some_and(|detail| detail.contains("-READONLY "))
}
