//! `liveway gateway`.

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::time::Duration;

use liveway::gateway::{Admin, Gateway, Listener};
use liveway::{Error, Governance};
use tokio::net::{TcpListener, TcpSocket};
use tracing_subscriber::EnvFilter;

use crate::policy::{self, Standpoint};
use crate::{Result, etcd, print, seconds};

const TOKEN: &str = "LIVEWAY_ADMIN_TOKEN";

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Arguments {
    /// A policy file or folder, which is watched; may be repeated
    #[arg(long, value_name = "PATH", required_unless_present = "endpoints")]
    policy: Vec<PathBuf>,
    /// The address for clients, such as 0.0.0.0:8080
    #[arg(long, value_name = "ADDR", value_parser = address)]
    listen: SocketAddr,
    /// The address for the status page, metrics and routes API. Writes, and everything off loopback,
    /// need the token in LIVEWAY_ADMIN_TOKEN
    #[arg(long, value_name = "ADDR", value_parser = address)]
    admin: Option<SocketAddr>,
    /// Worker threads [default: one for each core]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroU16>,
    #[command(flatten)]
    standpoint: Standpoint,
    /// Believe the X-Forwarded headers from this address or range; may be repeated
    #[arg(long, value_name = "RANGE")]
    trusted_proxy: Vec<String>,
    /// Speak TLS to clients, with this PEM certificate chain
    #[arg(long, requires = "tls_key", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// That certificate's PEM key
    #[arg(long, requires = "tls_cert", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Admit only clients with a certificate from this PEM authority
    #[arg(long, requires = "tls_cert", value_name = "FILE")]
    tls_client_ca: Option<PathBuf>,
    /// Trust this PEM authority for https instances, besides the system's; may be repeated
    #[arg(long, value_name = "FILE")]
    instance_ca: Vec<PathBuf>,
    /// How long a request's head may take
    #[arg(long, default_value = "30", value_parser = seconds, value_name = "SECONDS")]
    header_timeout: Duration,
    /// How long a connection may move no byte
    #[arg(long, default_value = "120", value_parser = seconds, value_name = "SECONDS")]
    idle_timeout: Duration,
    /// How long an HTTP/2 instance may be silent before it is pinged; gRPC servers refuse less than 300
    #[arg(long, default_value = "330", value_parser = seconds, value_name = "SECONDS")]
    ping_interval: Duration,
    /// How long running requests get to finish after SIGTERM
    #[arg(long, default_value = "30", value_parser = seconds, value_name = "SECONDS")]
    drain_timeout: Duration,
    /// Find a service's instances in DNS: SERVICE=NAME:PORT by address, SERVICE=NAME by SRV; may be repeated
    #[cfg(feature = "dns")]
    #[arg(long, value_name = "SERVICE=NAME[:PORT]")]
    dns: Vec<String>,
    /// The server of the Redis limits that name none
    #[cfg(feature = "redis")]
    #[arg(long, env = "LIVEWAY_REDIS", hide_env_values = true, value_name = "URL")]
    redis: Option<String>,
    /// Keep a copy of etcd in this file, to start from when etcd is down
    #[arg(long, value_name = "FILE", requires = "endpoints")]
    etcd_copy: Option<PathBuf>,
    #[command(flatten)]
    etcd: etcd::Arguments,
}

fn address(text: &str) -> std::io::Result<SocketAddr> {
    std::net::ToSocketAddrs::to_socket_addrs(text)?
        .next()
        .ok_or_else(|| std::io::Error::other("it has no address"))
}

pub(crate) fn read_file(path: &Path) -> Result<Vec<u8>> {
    Ok(std::fs::read(path).map_err(|error| format!("{}: {error}", path.display()))?)
}

pub(crate) fn run(arguments: Arguments) -> Result {
    // Spans are for tracers: a log of every call's would cost more than the call.
    let filter =
        EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("warn,liveway::store=info"));
    tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).with_writer(std::io::stderr).init();
    let mut runtime = match arguments.threads.map(|threads| usize::from(threads.get())) {
        Some(1) => tokio::runtime::Builder::new_current_thread(),
        threads => {
            let mut builder = tokio::runtime::Builder::new_multi_thread();
            threads.into_iter().for_each(|threads| _ = builder.worker_threads(threads));
            builder
        }
    };
    runtime.enable_all().build()?.block_on(serve(arguments))
}

async fn govern(arguments: &Arguments) -> Result<Governance> {
    let standpoint = &arguments.standpoint;
    let mut builder = Governance::builder(&standpoint.name)
        .location(standpoint.location()?)
        .stable_ratios(standpoint.stable_ratios)
        .ping_interval(arguments.ping_interval)
        .opentelemetry_baggage(false);
    builder = arguments.policy.iter().fold(builder, |builder, path| builder.policy_dir(path));
    builder = arguments.trusted_proxy.iter().fold(builder, |builder, range| builder.trusted_proxy(range));
    for authority in &arguments.instance_ca {
        builder = builder.trust_certificates(read_file(authority)?);
    }
    #[cfg(feature = "dns")]
    for entry in &arguments.dns {
        use liveway::source::Dns;
        let (service, name) = entry
            .split_once('=')
            .ok_or_else(|| format!("--dns {entry}: expected SERVICE=NAME or SERVICE=NAME:PORT"))?;
        builder = builder.source(match name.rsplit_once(':') {
            Some((name, port)) => Dns::addresses(
                service,
                name,
                port.parse().map_err(|_| format!("--dns {entry}: `{port}` is not a port"))?,
            ),
            None => Dns::srv(service, name),
        });
    }
    #[cfg(feature = "redis")]
    if let Some(url) = &arguments.redis {
        builder = builder.redis(url);
    }
    if !arguments.etcd.endpoints.is_empty() {
        #[cfg(not(feature = "etcd"))]
        return Err(etcd::NOT_BUILT.into());
        #[cfg(feature = "etcd")]
        {
            builder = builder.source(
                arguments
                    .etcd_copy
                    .iter()
                    .fold(arguments.etcd.source()?, |etcd, path| etcd.copy_on_disk(path)),
            );
        }
    }
    let governance = builder.build().await.map_err(|error| {
        if let Error::Policy(diagnostics) = error { policy::refused(&diagnostics) } else { error.into() }
    })?;
    if let Err(error) = standpoint.check_product(&liveway::operate::policy(&governance)) {
        governance.deregister().await;
        return Err(error);
    }
    Ok(governance)
}

fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(4_096)
    };
    Ok(listen().map_err(|error| format!("cannot listen on {address}: {error}"))?)
}

async fn serve(arguments: Arguments) -> Result {
    let token = std::env::var(TOKEN).unwrap_or_default();
    if arguments.admin.is_some_and(|admin| !admin.ip().is_loopback()) && token.is_empty() {
        return Err(format!("an admin listener that is not on loopback needs a token: set {TOKEN}").into());
    }
    let (socket, admin_socket) = (bind(arguments.listen)?, arguments.admin.map(bind).transpose()?);
    let mut ready = format!("listening on {}", socket.local_addr()?);
    let mut listener = Listener::new(socket)
        .header_timeout(arguments.header_timeout)
        .idle_timeout(arguments.idle_timeout)
        .drain_timeout(arguments.drain_timeout);
    if let Some((chain, key)) = arguments.tls_cert.as_ref().zip(arguments.tls_key.as_ref()) {
        let (chain, key) = (read_file(chain)?, read_file(key)?);
        listener = match &arguments.tls_client_ca {
            Some(path) => listener.mutual_tls(
                &chain,
                &key,
                &read_file(path)?,
                &path.file_stem().unwrap_or_default().to_string_lossy(),
            ),
            None => listener.tls(&chain, &key),
        }?;
    }
    // Joining the fleet comes last, so that a start that fails leaves no record in etcd.
    let (governance, product, stop) =
        (govern(&arguments).await?, arguments.standpoint.product.as_deref(), stop_signal()?);
    if let Some(socket) = admin_socket {
        let address = socket.local_addr()?;
        let admin = Admin::new(&governance).token(&token).open_reads(address.ip().is_loopback());
        ready += &format!("\nadmin on {address}");
        tokio::spawn(
            Listener::new(socket)
                .serve(product.into_iter().fold(admin, Admin::product), std::future::pending()),
        );
    }
    let _ = print(ready);
    let gateway = product.into_iter().fold(Gateway::new(&governance), Gateway::product);
    let shutdown = async move {
        stop.await;
        governance.deregister().await;
    };
    Ok(tokio::spawn(listener.serve(gateway, shutdown)).await?)
}

#[cfg(unix)]
fn stop_signal() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
