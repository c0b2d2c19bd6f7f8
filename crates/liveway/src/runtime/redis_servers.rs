//! The connections to Redis, and the script that takes a permit there.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use liveway_policy::Map;
use liveway_policy::service::RedisServer;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, ConnectionInfo, IntoConnectionInfo, RedisResult, Script, ScriptInvocation,
};

use crate::clock::{MICROSECOND, Nanos, SECOND};
use crate::state::rate_limit::RateLimiter;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long no new connection is tried after a try has begun, or after a connection has failed.
const RECONNECT_PAUSE: Nanos = SECOND / 2;
/// The most servers that are remembered. Past that, all are forgotten and connected to again.
const MAX_SERVERS: usize = 64;

/// Takes a permit from every window of a limit, or from none. Times are microseconds by the server's clock.
///
/// Each key is one window: a list of the times of its last `threshold` permits, the newest first. A permit is
/// free one window's length after the oldest of them. The arguments are the longest wait, and then each
/// window's threshold and length. The reply is whether the permit was taken, and the wait for it.
static SCRIPT: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local time = redis.call('TIME')
        local now = time[1] * 1000000 + time[2]
        local at = now
        for i, key in ipairs(KEYS) do
            local oldest = redis.call('LINDEX', key, ARGV[2 * i] - 1)
            if oldest then at = math.max(at, oldest + ARGV[2 * i + 1]) end
        end
        if at - now > tonumber(ARGV[1]) then return {0, at - now} end
        for i, key in ipairs(KEYS) do
            redis.call('LPUSH', key, string.format('%.0f', at))
            redis.call('LTRIM', key, 0, ARGV[2 * i] - 1)
            redis.call('PEXPIRE', key, string.format('%.0f', (at - now + ARGV[2 * i + 1]) / 1000 + 1))
        end
        return {1, at - now}",
    )
});

/// The Redis servers that limits have named so far.
#[derive(Default)]
pub(crate) struct Servers {
    /// The server of the limits that name no address.
    pub(crate) default: Option<ConnectionInfo>,
    known: Mutex<Map<RedisServer, Arc<Server>>>,
}

/// One Redis server, with the connection that all requests share.
pub(super) struct Server {
    /// `None` if the server's address cannot be used.
    client: Option<redis::Client>,
    connection: Mutex<Option<MultiplexedConnection>>,
    /// No new connection is tried before this time.
    paused_until: AtomicU64,
}

/// What Redis says about one request.
pub(super) enum Decision {
    Admitted { wait: Duration },
    Refused { retry_after: Duration },
}

impl Servers {
    /// The server that a limit names. Nothing is connected to until the server is asked.
    pub(super) fn get(&self, named: &RedisServer) -> Arc<Server> {
        let mut known = self.known.lock();
        if let Some(server) = known.get(named) {
            return server.clone();
        }
        if known.len() >= MAX_SERVERS {
            known.clear();
        }

        let client = self.connection_info(named).and_then(redis::Client::open);
        if let Err(error) = &client {
            tracing::error!(%error, "a Redis limit has no usable address, and is applied by each process alone");
        }
        let server = Arc::new(Server {
            client: client.ok(),
            connection: Mutex::default(),
            paused_until: AtomicU64::new(0),
        });
        known.insert(named.clone(), server.clone());
        server
    }

    /// A user, password or database that the limit gives overrides the one in the address.
    fn connection_info(&self, named: &RedisServer) -> RedisResult<ConnectionInfo> {
        let info = match (named.address.as_str(), &self.default) {
            ("", Some(default)) => default.clone(),
            (url, _) if url.contains("://") => url.into_connection_info()?,
            (address, _) => format!("redis://{address}").into_connection_info()?,
        };

        let mut settings = info.redis_settings().clone();
        if !named.user.is_empty() {
            settings = settings.set_username(named.user.as_str());
        }
        if !named.password.is_empty() {
            settings = settings.set_password(named.password.as_str());
        }
        if named.database > 0 {
            settings = settings.set_db(named.database.into());
        }
        Ok(info.set_redis_settings(settings))
    }
}

impl Server {
    /// Asks for a permit that is at most `max_wait` away. Returns `None` if Redis gives no answer.
    ///
    /// `timeout` applies once to getting a connection, and once more to the reply.
    pub(super) async fn reserve(
        self: &Arc<Self>,
        limiter: &RateLimiter,
        max_wait: Nanos,
        timeout: Duration,
        now: Nanos,
    ) -> Option<Decision> {
        let script = script_for(limiter, max_wait);
        let mut connection = tokio::time::timeout(timeout, self.connection(now)).await.ok().flatten()?;

        let error = match tokio::time::timeout(timeout, script.invoke_async(&mut connection)).await {
            Ok(Ok((true, micros))) => {
                return Some(Decision::Admitted { wait: Duration::from_micros(micros) });
            }
            Ok(Ok((false, micros))) => {
                return Some(Decision::Refused { retry_after: Duration::from_micros(micros) });
            }
            Ok(Err(error)) => error.to_string(),
            Err(elapsed) => elapsed.to_string(),
        };
        self.disconnect(&error, now);
        None
    }

    /// The shared connection. If there is none, one request in each pause tries to make it.
    async fn connection(self: &Arc<Self>, now: Nanos) -> Option<MultiplexedConnection> {
        if let Some(connection) = self.connection.lock().clone() {
            return Some(connection);
        }

        let start_pause = |paused_until: Nanos| (paused_until <= now).then_some(now + RECONNECT_PAUSE);
        self.paused_until.fetch_update(Relaxed, Relaxed, start_pause).ok()?;

        // In a task of its own, connecting succeeds even if it takes longer than any request waits.
        tokio::spawn(self.clone().connect()).await.ok()?
    }

    async fn connect(self: Arc<Self>) -> Option<MultiplexedConnection> {
        let client = self.client.as_ref()?;
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(None);

        match client.get_multiplexed_async_connection_with_config(&config).await {
            Ok(connection) => {
                *self.connection.lock() = Some(connection.clone());
                Some(connection)
            }
            Err(error) => {
                tracing::warn!(%error, "cannot connect to Redis");
                None
            }
        }
    }

    /// Drops the connection after a failure. Of the requests that fail together, only the first logs it.
    fn disconnect(&self, error: &str, now: Nanos) {
        let was_connected = self.connection.lock().take().is_some();
        if was_connected {
            tracing::warn!(error, "Redis failed: its limits are applied by each process alone");
            self.paused_until.store(now + RECONNECT_PAUSE, Relaxed);
        }
    }
}

/// [`SCRIPT`] with the keys and arguments of one request.
fn script_for(limiter: &RateLimiter, max_wait: Nanos) -> ScriptInvocation<'static> {
    let mut script = SCRIPT.prepare_invoke();
    script.arg(max_wait / MICROSECOND);
    for (index, window) in limiter.windows.iter().enumerate() {
        // The braces are a hash tag, which gives all the windows of a limit the same hash slot.
        script.key(format!("liveway:v1:{{{}}}:{index}", limiter.key));
        script.arg(window.threshold).arg(window.length.as_micros() as u64);
    }
    script
}
