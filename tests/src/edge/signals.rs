//! What the command does at each signal.

use std::net::SocketAddr;

use tokio::time::timeout;

use super::connections::listing;
use crate::rig::*;

struct Running {
    gateway: Server,
    admin: SocketAddr,
    _policy: tempfile::TempDir,
}

impl Running {
    async fn with(flags: &str) -> Self {
        let policy = folder(&[("a.yaml", &listing("svc", serve(echo()).await))]);
        let (gateway, admin) =
            Server::gateway(&format!("--policy {} {flags}", policy.path().display())).await;
        Self { gateway, admin, _policy: policy }
    }

    async fn assert_serves_a_new_connection(&self) {
        let url = format!("http://{}/", self.gateway.address);
        assert_eq!(send(&plain(), request(&url, &[("host", "svc")])).await.status, 200);
    }

    async fn is_ready(&self) -> bool {
        ask(&plain(), &format!("http://{}/readyz", self.admin), &[]).await == "ok\n"
    }

    async fn assert_exits_well(mut self) {
        assert!(timeout(ms(30_000), self.gateway.child.wait()).await.unwrap().unwrap().success());
    }
}

#[tokio::test]
async fn during_the_shutdown_delay_it_is_not_ready_and_serves_until_a_second_signal() {
    for first in ["TERM", "QUIT"] {
        let running = Running::with("--shutdown-delay 999").await;
        signal(&running.gateway.child, first).await;
        eventually("readiness fails", async || !running.is_ready().await).await;

        signal(&running.gateway.child, "QUIT").await;
        running.assert_serves_a_new_connection().await;
        signal(&running.gateway.child, "TERM").await;
        running.assert_exits_well().await;
    }
}

#[tokio::test]
async fn it_exits_when_the_delay_has_passed_and_an_interrupt_has_none() {
    for (name, delay) in [("QUIT", "0.1"), ("INT", "999")] {
        let running = Running::with(&format!("--shutdown-delay {delay}")).await;
        signal(&running.gateway.child, name).await;
        running.assert_exits_well().await;
    }
}

#[tokio::test]
async fn the_signals_that_reload_other_proxies_stop_nothing() {
    let running = Running::with("").await;
    for name in ["HUP", "USR1", "USR2"] {
        signal(&running.gateway.child, name).await;
        eventually("the signal is logged", async || running.gateway.log().contains(name)).await;
        assert!(running.is_ready().await);
        running.assert_serves_a_new_connection().await;
    }
}
