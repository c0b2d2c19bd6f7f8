//! Starting the gateway and every instance that the policy lists.

use std::collections::HashMap;
use std::future::pending;
use std::net::SocketAddr;
use std::sync::Arc;

use liveway::gateway::{Admin, Gateway, Listener};
use liveway::{Document, Governance, Instance};
use liveway_policy::load::load;
use tempfile::TempDir;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::error::Result;
use crate::ledger::Ledger;
use crate::policy_home::PolicyHome;
use crate::services::{self, Faults, Process};

/// The name and the text of each policy file that is used as it is.
const POLICY: [(&str, &str); 4] = [
    ("spaces.yaml", include_str!("../policy/spaces.yaml")),
    ("lanes.yaml", include_str!("../policy/lanes.yaml")),
    ("services.yaml", include_str!("../policy/services.yaml")),
    ("shop.yaml", include_str!("../policy/shop.yaml")),
];
/// The file of instances, whose addresses are replaced with free ports.
const INSTANCES_FILE: &str = "instances.yaml";
const INSTANCES: &str = include_str!("../policy/instances.yaml");

/// The running shop.
pub(crate) struct Fleet {
    pub(crate) policy: PolicyHome,
    pub(crate) gateway: SocketAddr,
    pub(crate) admin: SocketAddr,
    pub(crate) faults: Arc<Faults>,
    pub(crate) ledger: Arc<Ledger>,
    /// By names such as `orders east/east-a beta`.
    running: HashMap<String, Running>,
    /// The ports of stopped instances. They refuse connections, and no other program gets the shop's calls there.
    closed_ports: Vec<TcpSocket>,
}

/// An instance that is serving.
struct Running {
    address: SocketAddr,
    /// Dropping this sender stops the instance.
    stop: oneshot::Sender<()>,
    task: JoinHandle<Result>,
}

/// An instance of the policy, with the socket on which it will serve.
struct Bound {
    instance: Arc<Instance>,
    socket: TcpListener,
}

impl Fleet {
    pub(crate) async fn start(in_etcd: bool) -> Result<Self> {
        let instances = bind_instances().await?;
        let policy = PolicyHome::new(write_policy(&instances)?, in_etcd).await?;

        let faults = Arc::default();
        let ledger = Arc::default();
        let mut running = HashMap::new();
        for bound in instances {
            let name = name_of(&bound.instance);
            running.insert(name, start_instance(bound, &policy, &faults, &ledger).await?);
        }

        let governance = policy.add_to(Governance::builder("gateway")).build().await?;

        let gateway_socket = bind().await?;
        let gateway = gateway_socket.local_addr()?;
        tokio::spawn(Listener::new(gateway_socket).serve(Gateway::new(&governance), pending()));

        let admin_socket = bind().await?;
        let admin = admin_socket.local_addr()?;
        tokio::spawn(Listener::new(admin_socket).serve(Admin::new(&governance).open_reads(true), pending()));

        Ok(Self { policy, gateway, admin, faults, ledger, running, closed_ports: Vec::new() })
    }

    /// The address of the instance with this name.
    pub(crate) fn address(&self, name: &str) -> Result<SocketAddr> {
        let running = self.running.get(name).ok_or_else(|| format!("`{name}` is not running"))?;
        Ok(running.address)
    }

    /// Stops an instance and leaves it in the policy, so that callers must find out for themselves.
    pub(crate) async fn stop(&mut self, name: &str) -> Result {
        let running = self.running.remove(name).ok_or_else(|| format!("`{name}` is not running"))?;
        drop(running.stop);
        running.task.await??;

        let port = TcpSocket::new_v4()?;
        port.set_reuseaddr(true)?;
        port.bind(running.address)?;
        self.closed_ports.push(port);
        Ok(())
    }
}

/// Listens on a free port of loopback.
async fn bind() -> Result<TcpListener> {
    Ok(TcpListener::bind("127.0.0.1:0").await?)
}

async fn bind_instances() -> Result<Vec<Bound>> {
    let mut bound = Vec::new();
    for instance in load(&[Document::new(INSTANCES_FILE, INSTANCES)])?.instances {
        bound.push(Bound { instance, socket: bind().await? });
    }
    Ok(bound)
}

/// Writes the policy to a new folder, with each instance at the address of its socket.
fn write_policy(instances: &[Bound]) -> Result<TempDir> {
    let folder = TempDir::with_prefix("liveway-demo-")?;
    for (name, text) in POLICY {
        std::fs::write(folder.path().join(name), text)?;
    }

    let mut listed = INSTANCES.to_owned();
    for Bound { instance, socket } in instances {
        let placeholder = format!("\"{}\"", instance.address());
        listed = listed.replace(&placeholder, &format!("\"{}\"", socket.local_addr()?));
    }
    std::fs::write(folder.path().join(INSTANCES_FILE), listed)?;
    Ok(folder)
}

/// Starts an instance with a governance of its own, as if it were a process.
async fn start_instance(
    bound: Bound,
    policy: &PolicyHome,
    faults: &Arc<Faults>,
    ledger: &Arc<Ledger>,
) -> Result<Running> {
    let Bound { instance, socket } = bound;
    let builder = Governance::builder(instance.service()).location(instance.location().clone());
    let process = Arc::new(Process {
        name: name_of(&instance),
        unit: instance.location().get("unit").unwrap_or_default().to_owned(),
        governance: policy.add_to(builder).build().await?,
        faults: faults.clone(),
        ledger: ledger.clone(),
    });

    let address = socket.local_addr()?;
    let (stop, stop_receiver) = oneshot::channel();
    let stopped = async {
        let _ = stop_receiver.await;
    };

    let task = if instance.service() == "storefront" {
        tokio::spawn(services::storefront(process, socket, stopped))
    } else {
        tokio::spawn(services::orders(process, socket, stopped))
    };
    Ok(Running { address, stop, task })
}

/// An instance's service and location, such as `orders east/east-a beta`.
fn name_of(instance: &Instance) -> String {
    let part = |key| instance.location().get(key).unwrap_or_default();
    let name = format!("{} {}/{} {}", instance.service(), part("unit"), part("cell"), part("lane"));
    name.trim_end().to_owned()
}
