//! Running the script on the right node of one Redis.
//!
//! The script is sent again only if it cannot have run: there was no connection, or the node has said so.

use std::sync::Arc;

use redis::{ErrorKind, FromRedisValue, RedisError, ServerErrorKind, Value};

use super::directory::Directory;
use super::log::Log;
use super::node::{Failure, Node};
use super::script::{Decision, Invocation, Reply, Sending};

/// The most nodes that one request goes to.
const MAX_HOPS: usize = 4;

/// One Redis as limits name it: a single process, or all the nodes of a Cluster or behind some sentinels.
pub(super) struct Server {
    directory: Arc<Directory>,
    log: Arc<Log>,
}

/// Why Redis has made no decision.
pub(super) enum NoDecision {
    /// Redis cannot be asked now.
    Unavailable,
    /// Redis has turned out to be a Cluster, which must be asked about one limit at a time.
    TooManyLimits,
}

impl Server {
    pub(super) fn new(directory: Directory, log: Arc<Log>) -> Self {
        Self { directory: Arc::new(directory), log }
    }

    /// Whether one run of the script can decide for several limits. In a Cluster they are on different nodes.
    pub(super) fn takes_several_limits(&self) -> bool {
        !self.directory.is_cluster()
    }

    /// Asks for the permits of an invocation.
    pub(super) async fn reserve(&self, script: &Invocation) -> Result<Decision, NoDecision> {
        let directory = &self.directory;
        let mut next = match directory.primary(script.slot).await {
            Some(primary) => Some(primary),
            None => directory.primary_after_failure(script.slot).await,
        };
        let mut is_importing = false;

        for _ in 0..MAX_HOPS {
            let Some(node) = next else { break };
            let outcome = run(script, &node, is_importing).await;
            is_importing = false;

            next = match outcome {
                Ok(reply) => return self.read_decision(reply, &node),
                Err(Failure::NotSent) => {
                    let primary = directory.primary_after_failure(script.slot).await;
                    primary.filter(|primary| primary.address != node.address)
                }
                Err(Failure::Refused(error)) if is_from_cluster(&error) => {
                    directory.note_cluster();
                    if script.limit_count > 1 {
                        return Err(NoDecision::TooManyLimits);
                    }
                    is_importing = is(&error, ServerErrorKind::Ask);
                    self.follow_redirect(&error, &node)
                }
                Err(Failure::Refused(error)) if is_from_replica(&error) => {
                    self.log.warn("this node of Redis is not the primary", &node.address, error);
                    // A hosted Redis fails over by giving its name to another machine.
                    node.disconnect();
                    directory.primary_after_failure(script.slot).await
                }
                Err(failure) => {
                    if let Failure::Refused(error) = failure {
                        self.log.warn("Redis answered with an error", &node.address, error);
                    }
                    directory.look_up_after_failure();
                    None
                }
            };
        }
        Err(NoDecision::Unavailable)
    }

    /// The node that a `MOVED` or `ASK` names.
    fn follow_redirect(&self, error: &RedisError, from: &Node) -> Option<Arc<Node>> {
        if is(error, ServerErrorKind::Moved) {
            self.directory.look_up_after_failure();
        }

        let target = error.redirect_node().and_then(|(target, _slot)| {
            let (host, port) = target.rsplit_once(':')?;
            self.directory.node(&from.address.peer(host, port.parse().ok()?))
        });
        if target.is_none() {
            self.log.warn("Redis answered with an error", &from.address, error);
        }
        target
    }

    fn read_decision(&self, reply: Value, from: &Node) -> Result<Decision, NoDecision> {
        match Reply::from_redis_value(reply) {
            Ok(reply) => Ok(reply.into()),
            Err(error) => {
                self.log.warn("the answer of Redis cannot be read", &from.address, error);
                Err(NoDecision::Unavailable)
            }
        }
    }
}

/// Runs the script by its hash. A node that has restarted or has just taken over is given its text.
async fn run(script: &Invocation, node: &Node, is_importing: bool) -> Result<Value, Failure> {
    match node.ask(&script.commands(Sending { with_text: false, is_importing })).await {
        Err(Failure::Refused(error)) if is(&error, ServerErrorKind::NoScript) => {
            node.ask(&script.commands(Sending { with_text: true, is_importing })).await
        }
        outcome => outcome,
    }
}

fn is(error: &RedisError, kind: ServerErrorKind) -> bool {
    error.kind() == ErrorKind::Server(kind)
}

/// Whether a node says that it does not have all the script's keys.
fn is_from_cluster(error: &RedisError) -> bool {
    is(error, ServerErrorKind::Moved)
        || is(error, ServerErrorKind::Ask)
        || is(error, ServerErrorKind::CrossSlot)
}

/// Whether the script was stopped at its first write. Before version 7, Redis wraps that error in another.
fn is_from_replica(error: &RedisError) -> bool {
    is(error, ServerErrorKind::ReadOnly)
        || is(error, ServerErrorKind::MasterDown)
        || error.detail().is_some_and(|detail| detail.contains("-READONLY "))
}
