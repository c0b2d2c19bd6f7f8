//! The gateway and its instances as processes, and the faults that are done to them.

use std::net::{SocketAddr, TcpListener};
use std::process::Stdio;
use std::time::Duration;

use http_body_util::BodyExt;
use liveway_benches::measure::megabytes;
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio::process::{Child, Command};
use tokio::time::sleep;
use tower::BoxError;

use crate::traffic::http_client;

const INSTANCES: usize = 4;
const BALANCERS: [&str; 4] = ["RANDOM", "ROUND_ROBIN", "LEAST_ACTIVE", "SHORTEST_RESPONSE"];

/// Dropping it kills the process.
struct Process {
    child: Child,
    address: SocketAddr,
}

impl Process {
    async fn start(command: &mut Command, address: SocketAddr) -> Result<Self, BoxError> {
        let child = command.stdout(Stdio::null()).kill_on_drop(true).spawn()?;
        for _ in 0..500 {
            if TcpStream::connect(address).await.is_ok() {
                return Ok(Self { child, address });
            }
            sleep(Duration::from_millis(10)).await;
        }
        Err(format!("{command:?} does not listen").into())
    }

    async fn instance(address: SocketAddr) -> Result<Self, BoxError> {
        Self::start(Command::new(std::env::current_exe()?).args(["instance", &address.to_string()]), address)
            .await
    }

    fn id(&self) -> Result<u32, BoxError> {
        Ok(self.child.id().ok_or("the process has exited")?)
    }
}

pub(crate) struct Fleet {
    gateway: Process,
    admin: SocketAddr,
    instances: Vec<Process>,
    policy: TempDir,
    pub(crate) restarts: usize,
    pub(crate) reloads: usize,
}

impl Fleet {
    pub(crate) async fn start() -> Result<Self, BoxError> {
        let mut addresses = spare_addresses();
        let mut spare_address = || addresses.next().ok_or("no port is free");
        let mut instances = Vec::new();
        for _ in 0..INSTANCES {
            instances.push(Process::instance(spare_address()?).await?);
        }
        let policy = tempfile::tempdir()?;
        write_policy(&policy, &instances, 0)?;

        let listen = spare_address()?;
        let admin = spare_address()?;
        let mut command = Command::new(std::env::current_exe()?.with_file_name("liveway"));
        command.args(["gateway", "--listen", &listen.to_string(), "--admin", &admin.to_string(), "--policy"]);
        let gateway = Process::start(command.arg(policy.path()).env("RUST_LOG", "error"), listen).await?;
        Ok(Self { gateway, admin, instances, policy, restarts: 0, reloads: 0 })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.gateway.address
    }

    /// Changes the balancer, a limit and the instance that is drained.
    pub(crate) fn reload(&mut self) -> Result<(), BoxError> {
        self.reloads += 1;
        write_policy(&self.policy, &self.instances, self.reloads)
    }

    /// Restarts the next instance. The rounds go by SIGTERM and by SIGKILL in turn.
    pub(crate) async fn restart_an_instance(&mut self) -> Result<(), BoxError> {
        let signal = if (self.restarts / INSTANCES).is_multiple_of(2) { "TERM" } else { "KILL" };
        let instance = &mut self.instances[self.restarts % INSTANCES];
        Command::new("sh").args(["-c", &format!("kill -{signal} {}", instance.id()?)]).status().await?;
        instance.child.wait().await?;

        sleep(Duration::from_millis(500)).await;
        *instance = Process::instance(instance.address).await?;
        self.restarts += 1;
        Ok(())
    }

    pub(crate) fn resident_megabytes(&self) -> Result<f64, BoxError> {
        Ok(megabytes(&self.gateway.id()?.to_string(), "VmRSS:"))
    }

    pub(crate) fn open_files(&self) -> Result<usize, BoxError> {
        Ok(std::fs::read_dir(format!("/proc/{}/fd", self.gateway.id()?))?.count())
    }

    /// The sum of all the series of one of the gateway's metrics.
    pub(crate) async fn metric(&self, name: &str) -> Result<f64, BoxError> {
        let response = http_client(false).get(format!("http://{}/metrics", self.admin).parse()?).await?;
        let text = String::from_utf8(response.collect().await?.to_bytes().into())?;
        let series = text.lines().filter(|line| line.starts_with(name));
        let values = series.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
        Ok(values.reduce(|sum, value| sum + value).ok_or_else(|| format!("there is no metric {name}"))?)
    }
}

/// These ports are below those that the kernel hands out, so nothing takes one while its instance is down.
fn spare_addresses() -> impl Iterator<Item = SocketAddr> {
    let addresses =
        (fastrand::u16(10_000..20_000)..30_000).map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
    addresses.filter(|address| TcpListener::bind(address).is_ok())
}

fn write_policy(folder: &TempDir, instances: &[Process], version: usize) -> Result<(), BoxError> {
    let balancer = BALANCERS[version % BALANCERS.len()];
    let permits = 5_000 + version % 2;
    let mut policy = format!(
        "
- name: gateway
  groups: [{{ defaultGroup: true, servicePolicy: {{ concurrencyLimitPolicies: [{{ maxConcurrency: {permits} }}] }} }}]
- name: shop
  aliases: [127.0.0.1]
  groups:
    - defaultGroup: true
      servicePolicy:
        loadBalancePolicy: {{ policyType: {balancer} }}
        clusterPolicy: {{ type: failover, retryPolicy: {{ retry: 2, interval: 10, methods: [GET, PUT, Place] }} }}
        circuitBreakPolicies: [{{ level: INSTANCE, waitDurationInOpenState: 2 }}]
- instances:
"
    );
    for (position, Process { address, .. }) in instances.iter().enumerate() {
        let weight = if position == version % (INSTANCES + 1) { 0 } else { 100 };
        let labels = if position.is_multiple_of(2) { "{}" } else { "{ protocol: h2 }" };
        policy +=
            &format!("    - {{ service: shop, address: '{address}', weight: {weight}, labels: {labels} }}\n");
    }

    let hidden = folder.path().join(".policy.yaml");
    std::fs::write(&hidden, policy)?;
    Ok(std::fs::rename(hidden, folder.path().join("policy.yaml"))?)
}
