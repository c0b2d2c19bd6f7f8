//! Rate limits that all processes share through Redis.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use liveway_policy::service::{Algorithm, RedisServer};
use liveway_policy::{Map, Refusal};
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{ConnectionInfo, IntoConnectionInfo, RedisResult, Script};
use tokio::time::timeout;

use super::rate_limits::{admit, refusal};
use crate::clock::{Nanos, SECOND};
use crate::runtime::settings::Settings;
use crate::state::rate_limit::Limiter;

const TIMEOUT: Duration = Duration::from_millis(50);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a server that failed is left alone.
const PAUSE: Nanos = SECOND / 2;
/// Servers that are remembered. Past that, all are forgotten and connected to anew.
const SERVERS: usize = 64;

/// Each window is a list of the times of its last `threshold` permits, the newest first, in
/// microseconds by the server's clock. A permit is free one window after the oldest of them.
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

#[derive(Default)]
pub(crate) struct Servers {
    /// For limits that name no address.
    pub(crate) default: Option<ConnectionInfo>,
    known: Mutex<Map<RedisServer, Arc<Server>>>,
}

struct Server {
    client: RedisResult<redis::Client>,
    connection: Mutex<Option<MultiplexedConnection>>,
    /// Until when no new connection is tried.
    paused_until: AtomicU64,
}

impl Servers {
    fn get(&self, named: &RedisServer) -> Arc<Server> {
        let mut known = self.known.lock();
        if let Some(server) = known.get(named) {
            return server.clone();
        } else if known.len() >= SERVERS {
            known.clear();
        }
        let client = self.info(named).and_then(redis::Client::open);
        if let Err(error) = &client {
            tracing::error!(%error, "a Redis limit has no usable address, and is applied by each process alone");
        }
        let server = Server { client, connection: Mutex::default(), paused_until: AtomicU64::new(0) };
        known.entry(named.clone()).or_insert(Arc::new(server)).clone()
    }

    fn info(&self, named: &RedisServer) -> RedisResult<ConnectionInfo> {
        let info = match (named.address.as_str(), &self.default) {
            ("", Some(default)) => default.clone(),
            (address, _) if address.contains("://") => address.into_connection_info()?,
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
    /// Connecting goes on in a task of its own, so it succeeds even if it outlasts every request's patience.
    async fn connection(self: &Arc<Self>, now: Nanos) -> Option<MultiplexedConnection> {
        if let Some(connection) = self.connection.lock().clone() {
            return Some(connection);
        }
        self.paused_until
            .fetch_update(Relaxed, Relaxed, |until| (until <= now).then_some(now + PAUSE))
            .ok()?;
        let server = self.clone();
        let connect = async move {
            let config = redis::AsyncConnectionConfig::new()
                .set_connection_timeout(Some(CONNECT_TIMEOUT))
                .set_response_timeout(None);
            let connected =
                server.client.as_ref().ok()?.get_multiplexed_async_connection_with_config(&config).await;
            let connection =
                connected.inspect_err(|error| tracing::warn!(%error, "cannot connect to Redis")).ok()?;
            Some(server.connection.lock().insert(connection).clone())
        };
        tokio::spawn(connect).await.ok()?
    }

    /// Whether a permit was taken, and the wait for it in microseconds.
    async fn ask(
        self: &Arc<Self>,
        limiter: &Limiter,
        max_wait: Nanos,
        patience: Duration,
        now: Nanos,
    ) -> Option<(bool, u64)> {
        let mut script = SCRIPT.prepare_invoke();
        script.arg(max_wait / 1_000);
        for (index, window) in limiter.windows.iter().enumerate() {
            script
                .key(format!("liveway:v1:{{{}}}:{index}", limiter.key))
                .arg(window.threshold)
                .arg(window.length.as_micros() as u64);
        }
        let mut connection = timeout(patience, self.connection(now)).await.ok()??;
        let answer = timeout(patience, script.invoke_async(&mut connection)).await;
        let answer = answer
            .map_err(|late| late.to_string())
            .and_then(|answer| answer.map_err(|error| error.to_string()));
        answer
            .inspect_err(|error| {
                if self.connection.lock().take().is_some() {
                    tracing::warn!(error, "Redis failed: its limits are applied by each process alone");
                    self.paused_until.store(now + PAUSE, Relaxed);
                }
            })
            .ok()
    }
}

impl Limiter {
    pub(crate) fn is_shared(&self) -> bool {
        matches!(self.algorithm, Algorithm::Redis(_))
    }
}

/// Waits for a permit of every limit. The local ones are asked first, and refunded if Redis refuses.
pub(crate) async fn wait(limits: Vec<(Arc<Limiter>, Nanos)>, settings: Arc<Settings>) -> Result<(), Refusal> {
    let (clock, started) = (settings.clock, settings.clock.now());
    let (shared, local): (Vec<_>, Vec<_>) = limits
        .iter()
        .map(|(limiter, max_wait)| (limiter, *max_wait))
        .partition(|(limiter, _)| limiter.is_shared());
    let local_wait = admit(&local, started, clock)?;
    let mut longest = local_wait;
    for (limiter, max_wait) in shared {
        let Algorithm::Redis(named) = &limiter.algorithm else { continue };
        let decided = match settings
            .redis
            .get(named)
            .ask(limiter, max_wait, named.timeout.unwrap_or(TIMEOUT), clock.now())
            .await
        {
            Some((true, wait)) => {
                // The local counters keep up, so that falling back to them grants no fresh burst.
                let _ = limiter.reserve(clock.now(), 0);
                Ok(Duration::from_micros(wait))
            }
            Some((false, wait)) => Err(refusal(wait.saturating_mul(1_000))),
            None => {
                settings.counters.redis_fallbacks.fetch_add(1, Relaxed);
                admit(&[(limiter, max_wait)], clock.now(), clock)
            }
        };
        let refund = |_: &Refusal| {
            local.iter().for_each(|(limiter, _)| limiter.refund(started + crate::clock::nanos(local_wait)))
        };
        longest = longest.max(decided.inspect_err(refund)?);
    }
    if !longest.is_zero() {
        tokio::time::sleep(longest).await;
    }
    Ok(())
}
