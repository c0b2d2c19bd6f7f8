//! Getting an answer from etcd while some of its members are dead or hung.
//!
//! All exchanges go to one member for as long as it answers. A channel that balances would send a share of
//! them to a dead one. If that member fails or is slow, the same exchange goes to the others too, and the first
//! to answer takes its place. So **an exchange may run more than once**, even long after it was answered. Each write
//! must therefore be harmless to repeat, or have a condition that only its first run meets.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use etcd_client::{Client, ConnectOptions, KvClient};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::watch;
use tokio::time::{Instant, interval_at, sleep, sleep_until, timeout};

use super::failure::{Cause, Failure};
use crate::error::Error;

/// How long a small exchange may take, over all members. An election fits into it.
pub(crate) const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a large exchange may take. A chunk of a policy then needs 140 kbit/s.
const LARGE_EXCHANGE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a member may be silent before the next one is asked too.
const HEDGE_DELAY: Duration = Duration::from_millis(400);
/// How long each of a member's first tries may take. What it has passed to a leader that then dies is
/// never answered.
const SHORT_TRY_TIMEOUT: Duration = Duration::from_secs(1);
const SHORT_TRIES: u32 = 2;
/// The pause before a member without a leader is asked again.
const ELECTION_POLL_INTERVAL: Duration = Duration::from_millis(200);
/// The most bytes in one answer from etcd.
pub(crate) const MAX_ANSWER_BYTES: usize = 128 << 20;

/// How to reach one member.
pub(crate) struct Endpoint {
    pub(crate) url: String,
    pub(crate) options: ConnectOptions,
}

/// A connection to one member.
#[derive(Clone)]
pub(crate) struct Connection {
    /// For leases and watches.
    pub(crate) client: Client,
    /// For keys. Unlike the client's own, this one accepts large answers.
    pub(crate) kv: KvClient,
    /// Tells this connection from every other to the same cluster.
    pub(crate) serial: u64,
    member: usize,
}

/// How much an exchange may carry, which decides how long it is waited for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Size {
    Small,
    /// A page of a listing, or a chunk of a policy.
    Large,
}

/// The members of one etcd cluster, and the connection that is in use.
pub(crate) struct Cluster {
    endpoints: Vec<Endpoint>,
    /// `None` before the first exchange, and after one that no member has answered.
    in_use: watch::Sender<Option<Connection>>,
    connections_made: AtomicU64,
    /// Whether the last large exchange took so long that a short try might not do for the next.
    is_link_slow: AtomicBool,
}

/// One try of an exchange at one member.
#[derive(Clone)]
struct Try {
    member: usize,
    /// With `None`, the try connects first.
    connection: Option<Connection>,
    /// How many tries this member has had before.
    earlier: u32,
    pause: Duration,
}

impl Try {
    fn first(member: usize, connection: Option<Connection>) -> Self {
        Self { member, connection, earlier: 0, pause: Duration::ZERO }
    }
}

impl Cluster {
    pub(crate) fn new(endpoints: Vec<Endpoint>) -> Self {
        Self {
            endpoints,
            in_use: watch::Sender::new(None),
            connections_made: AtomicU64::new(0),
            is_link_slow: AtomicBool::new(false),
        }
    }

    /// The serial of the connection in use.
    pub(crate) fn serial(&self) -> Option<u64> {
        self.in_use.borrow().as_ref().map(|connection| connection.serial)
    }

    /// Waits until the connection in use is another than the one with this serial. `None` stands for none.
    pub(crate) async fn changes_from(&self, serial: Option<u64>) {
        let differs = |in_use: &Option<Connection>| in_use.as_ref().map(|in_use| in_use.serial) != serial;
        let _ = self.in_use.subscribe().wait_for(differs).await;
    }

    /// The first answer that any member gives to `exchange`.
    pub(crate) async fn ask<T, F>(&self, size: Size, exchange: impl Fn(Connection) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let started = Instant::now();
        let deadline = started + if size == Size::Small { EXCHANGE_TIMEOUT } else { LARGE_EXCHANGE_TIMEOUT };
        let mut hedges = interval_at(started + HEDGE_DELAY, HEDGE_DELAY);

        let mut unasked = self.first_tries().into_iter();
        let mut causes = vec![None; self.endpoints.len()];
        let mut running = FuturesUnordered::new();
        let run = |planned| self.run(planned, size, &exchange);
        running.extend(unasked.next().map(run));

        while !running.is_empty() {
            tokio::select! {
                Some((member, outcome)) = running.next() => match outcome {
                    Ok(answer) => return Ok(answer),
                    Err((cause, _)) if cause.is_final() => return Err(self.failure([(member, cause)])),
                    Err((cause, next_try)) => {
                        // The least cause is the one that matters most.
                        causes[member] = causes[member].take().into_iter().chain([cause]).min();
                        running.extend(next_try.map(run));
                        running.extend(unasked.next().map(run));
                    }
                },
                _ = hedges.tick() => running.extend(unasked.next().map(run)),
                () = sleep_until(deadline) => break,
            }
        }

        self.in_use.send_replace(None);
        Err(self.failure(causes.into_iter().map(|cause| cause.unwrap_or(Cause::NoAnswer)).enumerate()))
    }

    /// A try for each member, beginning with the one in use. With none in use the beginning is drawn at
    /// random, so that a fleet spreads over the members.
    fn first_tries(&self) -> Vec<Try> {
        let count = self.endpoints.len();
        let mut in_use = self.in_use.borrow().clone();
        let first = in_use.as_ref().map_or_else(|| fastrand::usize(..count.max(1)), |in_use| in_use.member);
        // Only the first try takes the connection.
        (0..count).map(|offset| Try::first((first + offset) % count, in_use.take())).collect()
    }

    /// Runs one try. A failure comes with the member's next try, if one may help.
    async fn run<T, F>(
        &self,
        planned: Try,
        size: Size,
        exchange: &impl Fn(Connection) -> F,
    ) -> (usize, Result<T, (Cause, Option<Try>)>)
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let Try { member, mut connection, earlier, pause } = planned;
        if !pause.is_zero() {
            sleep(pause).await;
        }

        let was_connected = connection.is_some();
        let needs_time = size == Size::Large && self.is_link_slow.load(Relaxed);
        let is_short = !needs_time && self.endpoints.len() > 1 && earlier < SHORT_TRIES;
        // Any other try lasts until the exchange's own deadline.
        let limit = if is_short { SHORT_TRY_TIMEOUT } else { Duration::MAX };
        let began = Instant::now();
        let asking = async {
            let connection = match &connection {
                Some(connection) => connection,
                None => connection.insert(self.connect(member).await?),
            };
            let answer = exchange(connection.clone()).await?;
            self.put_in_use(connection);
            if size == Size::Large {
                self.is_link_slow.store(began.elapsed() > SHORT_TRY_TIMEOUT / 2, Relaxed);
            }
            Ok(answer)
        };
        let cause = match timeout(limit, asking).await.unwrap_or(Err(Cause::NoAnswer)) {
            Ok(answer) => return (member, Ok(answer)),
            Err(cause) => cause,
        };

        let on_new_connection = Try { earlier: earlier + 1, ..Try::first(member, None) };
        let next_try = match cause {
            Cause::Unavailable(_) => Some(Try { member, connection, earlier, pause: ELECTION_POLL_INTERVAL }),
            Cause::NoAnswer => Some(on_new_connection),
            Cause::Unreachable(_) if was_connected => Some(on_new_connection),
            Cause::Unreachable(_) | Cause::Full | Cause::Refused(_) => None,
        };
        (member, Err((cause, next_try)))
    }

    async fn connect(&self, member: usize) -> Result<Connection, Cause> {
        let Endpoint { url, options } = &self.endpoints[member];
        let client = Client::connect([url], Some(options.clone())).await?;
        let kv = client.kv_client().max_decoding_message_size(MAX_ANSWER_BYTES);
        Ok(Connection { client, kv, serial: self.connections_made.fetch_add(1, Relaxed), member })
    }

    /// Of several exchanges that run at once, the one with the newest connection decides.
    fn put_in_use(&self, connection: &Connection) {
        self.in_use.send_if_modified(|in_use| {
            let is_newer = in_use.as_ref().is_none_or(|in_use| in_use.serial < connection.serial);
            if is_newer {
                *in_use = Some(connection.clone());
            }
            is_newer
        });
    }

    fn failure(&self, causes: impl IntoIterator<Item = (usize, Cause)>) -> Error {
        let with_url = |(member, cause): (usize, Cause)| (cause, self.endpoints[member].url.clone());
        Error::of_source(Failure::new(causes.into_iter().map(with_url).collect()))
    }
}
