//! Real Redis processes, and servers that count a limit in them.

use std::net::SocketAddr;

use liveway::Governance;
use tokio::process::Child;

use super::{admitted, daemon, eventually, finish, folder, guarded, metric, program, spare_port};

/// One `redis-server`. It is killed when this is dropped.
pub(crate) struct Redis {
    pub(crate) address: SocketAddr,
    pub(crate) child: Child,
    /// What [`Self::run`] logs in with.
    password: Option<String>,
    _data: tempfile::TempDir,
}

impl Redis {
    /// Starts a server with these lines in its configuration.
    pub(crate) async fn start(configuration: &str) -> Self {
        Self::start_at(spare_port(), configuration).await
    }

    pub(crate) async fn start_at(address: SocketAddr, configuration: &str) -> Self {
        let text = format!("bind 127.0.0.1\nport {}\n{configuration}\n", address.port());
        let data = folder(&[("redis.conf", &text)]);
        let mode = if configuration.contains("sentinel monitor") { "--sentinel" } else { "" };
        let arguments = format!("{0}/redis.conf {mode} --dir {0}", data.path().display());

        let password = configuration.lines().find_map(|line| line.strip_prefix("requirepass "));
        let child = daemon("redis-server", &arguments, address).await;
        Self { address, child, password: password.map(str::to_owned), _data: data }
    }

    /// The reply to a command, whose words are split at spaces unless they are in quotes.
    pub(crate) async fn run(&self, command: &str) -> String {
        let mut client = program("redis-cli");
        client.args(["-p", &self.address.port().to_string()]);
        client.envs(self.password.iter().map(|password| ("REDISCLI_AUTH", password)));
        finish(&mut client, command).await.out.trim().to_owned()
    }

    /// Waits until the reply to a command has some text in it.
    pub(crate) async fn comes_to_say(&self, command: &str, text: &str) {
        eventually(&format!("{command}: {text}"), async || self.run(command).await.contains(text)).await;
    }

    /// How many permits the limit with this name has given, by this node's list.
    pub(crate) async fn permits(&self, limit: &str) -> usize {
        self.run(&format!("LLEN '{}'", list_of(limit))).await.parse().unwrap()
    }

    pub(crate) async fn kill(&mut self) {
        self.child.kill().await.unwrap();
    }
}

/// The key of the first window of a limit of `svc`.
pub(crate) fn list_of(limit: &str) -> String {
    format!("liveway:v1:{{svc default: {limit}}}:0")
}

/// A limit of `threshold` requests in an hour, with these Redis parameters.
pub(crate) fn hourly(name: &str, threshold: usize, parameters: &str) -> String {
    let window = format!("{{threshold: {threshold}, timeWindowInMs: 1h}}");
    format!("{{name: {name}, realizeType: Redis, slidingWindows: {window}, parameters: {{{parameters}}}}}")
}

/// Two servers of `svc` with the same rate limits.
pub(crate) struct Pair([(Governance, axum::Router); 2]);

impl Pair {
    pub(crate) async fn with(limits: &str) -> Self {
        let policy = format!("rateLimitPolicies: [{limits}]");
        Self([guarded(&policy).await, guarded(&policy).await])
    }

    /// Sends each of the two `count` requests at once, and returns how many are admitted in all.
    pub(crate) async fn burst(&self, count: usize, headers: &[(&str, &str)]) -> usize {
        let [(_, one), (_, other)] = &self.0;
        let counts = tokio::join!(admitted(one, count, "/", headers), admitted(other, count, "/", headers));
        counts.0 + counts.1
    }

    /// How many decisions the two have made without Redis.
    pub(crate) fn fallbacks(&self) -> usize {
        self.0
            .iter()
            .map(|(governance, _)| metric(&governance.metrics(), &["redis_fallbacks"]) as usize)
            .sum()
    }

    /// Sends requests until Redis decides for both again.
    pub(crate) async fn recover(&self, headers: &[(&str, &str)]) {
        eventually("Redis decides again", async || {
            let before = self.fallbacks();
            self.burst(1, headers).await;
            self.fallbacks() == before
        })
        .await;
    }
}
