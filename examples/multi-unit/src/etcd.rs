//! An etcd of the demo's own, on loopback.

use std::net::TcpListener;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use liveway::source::Etcd;
use liveway_policy::document::read_path;
use tempfile::TempDir;
use tokio::process::{Child, Command};
use tokio::time::{sleep, timeout};

use crate::error::Result;

const START_TIMEOUT: Duration = Duration::from_secs(15);

/// A running etcd. Dropping it ends the process, and removes its data.
pub(crate) struct EtcdServer {
    pub(crate) url: String,
    _process: Child,
    _data: TempDir,
}

impl EtcdServer {
    /// Starts etcd, and publishes the files of a policy folder in it.
    pub(crate) async fn start_with(policy: &Path) -> Result<Self> {
        let data = TempDir::with_prefix("liveway-demo-etcd-")?;
        let [url, peer_url] = free_urls()?;
        let process = Command::new("etcd")
            .arg("--data-dir")
            .arg(data.path().join("etcd"))
            .args(["--listen-client-urls", &url, "--advertise-client-urls", &url])
            .args(["--listen-peer-urls", &peer_url, "--initial-advertise-peer-urls", &peer_url])
            .args(["--initial-cluster", &format!("default={peer_url}")])
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .map_err(|error| format!("etcd does not start: {error}"))?;

        let server = Self { url, _process: process, _data: data };
        timeout(START_TIMEOUT, server.wait_until_up()).await.map_err(|_| "etcd does not answer")?;

        let registry = server.source().registry().await?;
        registry.publish(&registry.read().await?, &read_path(policy)?, None).await?;
        Ok(server)
    }

    pub(crate) fn source(&self) -> Etcd {
        Etcd::new([&self.url])
    }

    async fn wait_until_up(&self) {
        while self.source().registry().await.is_err() {
            sleep(Duration::from_millis(50)).await;
        }
    }
}

/// Two URLs whose ports were free a moment ago.
fn free_urls() -> Result<[String; 2]> {
    let first = TcpListener::bind("127.0.0.1:0")?;
    let second = TcpListener::bind("127.0.0.1:0")?;
    Ok([first.local_addr()?, second.local_addr()?].map(|address| format!("http://{address}")))
}
