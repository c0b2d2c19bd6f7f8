//! One Redis process, and keeping a connection to it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use redis::{Pipeline, RedisConnectionInfo, RedisError, Value};
use tower::BoxError;

use super::address::NodeAddress;
use super::connection::{Connection, Status};
use super::dial::{TlsSettings, dial};
use super::log::Log;
use super::shared_task::SharedTask;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// After a failure, the next try to connect begins no sooner than this after the last one began.
const RECONNECT_PAUSE: Duration = Duration::from_millis(500);
/// A connection that has been silent for this long is tested before it is used. Redis's shortest idle timeout
/// is a second.
const TRUSTED_SILENCE: Duration = Duration::from_millis(500);

// How many round trips it takes to connect and log in.
const PLAIN_ROUND_TRIPS: u32 = 2;
const TLS_ROUND_TRIPS: u32 = 4;

/// How the nodes of one Redis are reached.
#[derive(Clone)]
pub(super) struct Access {
    pub(super) login: RedisConnectionInfo,
    pub(super) tls: Option<TlsSettings>,
    /// How long a request waits for one round trip.
    pub(super) timeout: Duration,
    pub(super) log: Arc<Log>,
}

/// Why a command has no result.
pub(super) enum Failure {
    /// There was no connection to send it on.
    NotSent,
    /// It may have run, so it must not be sent again.
    Unanswered,
    /// The node answered with an error.
    Refused(RedisError),
}

/// One try to connect. Its output is `None` if it failed.
type Connecting = SharedTask<Option<Arc<Connection>>>;

pub(super) struct Node {
    pub(super) address: NodeAddress,
    access: Access,
    last_try: Mutex<Option<Connecting>>,
}

impl Node {
    /// Nothing is connected to until the node is asked.
    pub(super) fn new(address: NodeAddress, access: Access) -> Self {
        Self { address, access, last_try: Mutex::default() }
    }

    /// Sends some commands at most once, and returns the reply to the last.
    pub(super) async fn ask(&self, commands: &Pipeline) -> Result<Value, Failure> {
        let connection = self.tested_connection().await.ok_or(Failure::NotSent)?;
        match connection.send(commands, self.access.timeout).await {
            Ok(reply) => reply.extract_error().map_err(Failure::Refused),
            Err(cause) => {
                self.access.log.warn("Redis gave no answer", &self.address, cause);
                Err(Failure::Unanswered)
            }
        }
    }

    /// Has the next request connect anew, which looks the host's name up again.
    pub(super) fn disconnect(&self) {
        if let Some(connection) = self.last_try.lock().as_ref().and_then(Connecting::output).flatten() {
            connection.give_up();
        }
    }

    /// A connection that was heard from just now.
    ///
    /// Redis may be closing an idle connection at this moment, or a firewall may have dropped it without a word.
    /// A script that is lost in this way cannot be sent again, so a `PING` goes first.
    async fn tested_connection(&self) -> Option<Arc<Connection>> {
        let connection = self.connection().await?;
        if connection.silence() < TRUSTED_SILENCE {
            return Some(connection);
        }

        match connection.send(redis::pipe().cmd("PING"), self.access.timeout).await {
            Ok(_) => Some(connection),
            Err(cause) => {
                let another = self.connection().await;
                if another.is_none() {
                    self.access.log.warn("Redis gave no answer", &self.address, cause);
                }
                another
            }
        }
    }

    /// The open connection, or the one that is being made.
    ///
    /// Requests wait only at the start of a try, so a node that swallows packets delays few of them.
    async fn connection(&self) -> Option<Arc<Connection>> {
        let connecting = self.current_try();
        let connection = match connecting.output() {
            Some(output) => output?,
            None => {
                let round_trips = if self.access.tls.is_some() { TLS_ROUND_TRIPS } else { PLAIN_ROUND_TRIPS };
                let patience = self.access.timeout.saturating_mul(round_trips).min(CONNECT_TIMEOUT);
                let ended = tokio::time::timeout_at(connecting.begun_at + patience, connecting.wait()).await;
                let Ok(Some(Some(connection))) = ended else { return None };
                connection
            }
        };
        (connection.status() == Status::Open).then_some(connection)
    }

    /// The last try to connect, or a new one if that is due.
    fn current_try(&self) -> Connecting {
        let mut last_try = self.last_try.lock();
        match &*last_try {
            Some(connecting) if !is_another_due(connecting) => connecting.clone(),
            _ => {
                last_try.insert(SharedTask::spawn(connect(self.address.clone(), self.access.clone()))).clone()
            }
        }
    }
}

fn is_another_due(last_try: &Connecting) -> bool {
    if last_try.is_running() {
        return false;
    }
    match last_try.output().flatten().map(|connection| connection.status()) {
        Some(Status::Open) => false,
        Some(Status::Closed) => true,
        Some(Status::Failed) | None => last_try.age() >= RECONNECT_PAUSE,
    }
}

async fn connect(address: NodeAddress, access: Access) -> Option<Arc<Connection>> {
    let opening = async {
        let stream = dial(&address, access.tls.clone()).await?;
        Ok::<_, BoxError>(Connection::open(stream, &access.login).await?)
    };

    let cause = match tokio::time::timeout(CONNECT_TIMEOUT, opening).await {
        Ok(Ok(connection)) => return Some(Arc::new(connection)),
        Ok(Err(error)) => error.to_string(),
        Err(_) => format!("no answer within {CONNECT_TIMEOUT:?}"),
    };
    access.log.warn("cannot connect to Redis", &address, cause);
    None
}
