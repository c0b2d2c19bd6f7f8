//! One connection to a node, which all requests share.

use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Pipeline, RedisConnectionInfo, RedisResult, Value};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::dial::Stream;

pub(super) struct Connection {
    multiplexed: MultiplexedConnection,
    /// The task that reads and writes. It ends as soon as the other side closes the connection.
    driver: JoinHandle<()>,
    state: Mutex<State>,
}

struct State {
    status: Status,
    /// When the last reply came, or else when the connection was opened.
    heard_at: Instant,
    has_answered: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    Open,
    /// The connection worked, and was then closed. Redis does that to an idle one, so its node may well be fine.
    Closed,
    /// The connection never worked, or it was given up.
    Failed,
}

impl Connection {
    /// Logs in on a new stream.
    pub(super) async fn open(stream: Box<dyn Stream>, login: &RedisConnectionInfo) -> RedisResult<Self> {
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let (multiplexed, driver) = MultiplexedConnection::new_with_config(login, stream, config).await?;

        let state = State { status: Status::Open, heard_at: Instant::now(), has_answered: false };
        Ok(Self { multiplexed, driver: tokio::spawn(driver), state: Mutex::new(state) })
    }

    pub(super) fn status(&self) -> Status {
        let mut state = self.state.lock();
        if self.driver.is_finished() {
            state.close();
        }
        state.status
    }

    /// How long nothing has been heard from the node.
    pub(super) fn silence(&self) -> Duration {
        self.state.lock().heard_at.elapsed()
    }

    /// Has no further request use the connection. Those that wait for a reply may still get it.
    pub(super) fn give_up(&self) {
        self.state.lock().status = Status::Failed;
    }

    /// Sends some commands, and returns the reply to the last. That may be an error of the node's.
    ///
    /// `Err` says why there is no reply. The connection is then no longer open.
    pub(super) async fn send(&self, commands: &Pipeline, timeout: Duration) -> Result<Value, String> {
        let mut multiplexed = self.multiplexed.clone();
        let replies = multiplexed.send_packed_commands(commands, 0, commands.len());

        match tokio::time::timeout(timeout, replies).await {
            Ok(Ok(mut replies)) => {
                let mut state = self.state.lock();
                state.heard_at = Instant::now();
                state.has_answered = true;
                Ok(replies.pop().unwrap_or(Value::Nil))
            }
            Ok(Err(error)) => {
                self.state.lock().close();
                Err(error.to_string())
            }
            Err(_) => {
                self.give_up();
                Err(format!("no answer within {timeout:?}"))
            }
        }
    }
}

impl State {
    fn close(&mut self) {
        if self.status == Status::Open {
            self.status = if self.has_answered { Status::Closed } else { Status::Failed };
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}
