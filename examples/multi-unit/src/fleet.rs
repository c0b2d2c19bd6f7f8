//! Starting the gateway and every instance that the policy lists.

use std::collections::HashMap;
use std::future::pending;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use liveway::gateway::{Admin, Gateway, Listener};
use liveway::{Document, Governance, Location};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::{Result, services};

const POLICY: [(&str, &str); 4] = [
    ("spaces.yaml", include_str!("../policy/spaces.yaml")),
    ("lanes.yaml", include_str!("../policy/lanes.yaml")),
    ("services.yaml", include_str!("../policy/services.yaml")),
    ("shop.yaml", include_str!("../policy/shop.yaml")),
];
const INSTANCES: &str = include_str!("../policy/instances.yaml");

pub(crate) struct Fleet {
    pub(crate) policy: TempDir,
    pub(crate) gateway: SocketAddr,
    pub(crate) admin: SocketAddr,
    /// Whether the storefronts fail to list offers.
    pub(crate) offers_broken: Arc<AtomicBool>,
    /// By names such as `orders east/east-a beta`.
    running: HashMap<String, Running>,
}

struct Running {
    address: SocketAddr,
    /// Dropping it stops the instance.
    stop: oneshot::Sender<()>,
    task: JoinHandle<Result>,
}

fn name(service: &str, location: &Location) -> String {
    let [unit, cell, lane] = ["unit", "cell", "lane"].map(|part| location.get(part).unwrap_or_default());
    format!("{service} {unit}/{cell} {lane}").trim_end().to_owned()
}

async fn bind() -> Result<(SocketAddr, TcpListener)> {
    let socket = TcpListener::bind("127.0.0.1:0").await?;
    Ok((socket.local_addr()?, socket))
}

impl Fleet {
    pub(crate) async fn start() -> Result<Self> {
        let (policy, mut listed, mut bound) =
            (TempDir::with_prefix("liveway-demo-")?, INSTANCES.to_owned(), Vec::new());
        for instance in liveway_policy::load::load(&[Document::new("instances.yaml", INSTANCES)])?.instances {
            let (address, socket) = bind().await?;
            listed = listed.replace(&format!("\"{}\"", instance.address()), &format!("\"{address}\""));
            bound.push((instance, address, socket));
        }
        for (file, text) in POLICY.into_iter().chain([("instances.yaml", listed.as_str())]) {
            std::fs::write(policy.path().join(file), text)?;
        }

        let (offers_broken, mut running) = (Arc::<AtomicBool>::default(), HashMap::new());
        for (instance, address, socket) in bound {
            let (service, location) = (instance.service(), instance.location());
            let governance = Governance::builder(service)
                .location(location.clone())
                .policy_dir(policy.path())
                .build()
                .await?;
            let (name, (stop, stopped)) = (name(service, location), oneshot::channel());
            let stopped = async { drop(stopped.await) };
            let task = match service {
                "storefront" => tokio::spawn(services::storefront(
                    name.clone(),
                    governance,
                    socket,
                    offers_broken.clone(),
                    stopped,
                )),
                _ => tokio::spawn(services::orders(name.clone(), governance, socket, stopped)),
            };
            running.insert(name, Running { address, stop, task });
        }

        let governance = Governance::builder("gateway").policy_dir(policy.path()).build().await?;
        let ((gateway, front), (admin, back)) = (bind().await?, bind().await?);
        tokio::spawn(Listener::new(front).serve(Gateway::new(&governance), pending()));
        tokio::spawn(Listener::new(back).serve(Admin::new(&governance).open_reads(true), pending()));
        Ok(Self { policy, gateway, admin, offers_broken, running })
    }

    pub(crate) fn address(&self, name: &str) -> Result<SocketAddr> {
        Ok(self.running.get(name).ok_or_else(|| format!("`{name}` is not running"))?.address)
    }

    /// Stops an instance and leaves it in the policy, so that callers must find out for themselves.
    pub(crate) fn stop(&mut self, name: &str) -> Result<JoinHandle<Result>> {
        let Running { stop, task, .. } =
            self.running.remove(name).ok_or_else(|| format!("`{name}` is not running"))?;
        drop(stop);
        Ok(task)
    }
}
