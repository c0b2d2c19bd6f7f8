//! `liveway gateway`.

mod access_log;
mod arguments;
mod flush;
mod governance;
mod log;
#[cfg_attr(not(feature = "otlp"), path = "otlp_disabled.rs")]
mod otlp;
mod signals;

use std::future::pending;
use std::io;
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use liveway::Governance;
use liveway::gateway::{Admin, Gateway, Listener};
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::{self, Runtime};
use tokio::sync::oneshot;
use tokio::time::sleep;
use tower::Layer;

pub(super) use self::arguments::Arguments;
use self::flush::{Stopped, flush};
use self::otlp::Export;
use self::signals::{Stop, StopSignals};
use crate::error::Result;
use crate::output::print;

/// The environment variable that holds the admin API's token.
const TOKEN_VARIABLE: &str = "LIVEWAY_ADMIN_TOKEN";
/// How many connections may wait to be accepted.
const LISTEN_BACKLOG: u32 = 4_096;

pub(super) fn run(arguments: Arguments) -> Result {
    log::start()?;
    raise_open_file_limit();
    let export = Export::start(&arguments.standpoint.name);

    let runtime = build_runtime(arguments.threads)?;
    let stopped = runtime.block_on(serve(arguments))?;
    // This cancels the requests that are left, and each of them then has its line and its spans.
    drop(runtime);
    Ok(flush(stopped, export)?)
}

fn build_runtime(threads: Option<NonZeroU16>) -> io::Result<Runtime> {
    match threads.map(NonZeroU16::get) {
        None => runtime::Builder::new_multi_thread().enable_all().build(),
        Some(1) => runtime::Builder::new_current_thread().enable_all().build(),
        Some(count) => runtime::Builder::new_multi_thread().worker_threads(count.into()).enable_all().build(),
    }
}

/// Serves until a signal says to stop, and the running requests have drained.
async fn serve(arguments: Arguments) -> Result<Stopped> {
    signals::catch_reloads()?;
    let token = admin_token(arguments.admin)?;
    let client_socket = bind(arguments.listen)?;
    let admin_socket = arguments.admin.map(bind).transpose()?;
    let mut ready_message = format!("listening on {}", client_socket.local_addr()?);
    let listener = client_listener(client_socket, &arguments)?;

    // Joining the fleet comes last, so that a start that fails leaves no record in etcd.
    let governance = governance::start(&arguments).await?;
    let access_log = access_log::open(arguments.access_log.as_deref(), &governance).await?;
    let mut signals = StopSignals::catch()?;
    let product = arguments.standpoint.product.as_deref();

    if let Some(socket) = admin_socket {
        ready_message += &format!("\nadmin on {}", socket.local_addr()?);
        spawn_admin(socket, &governance, &token, product)?;
    }
    // The gateway serves even if nobody reads its output.
    let _ = print(ready_message);

    let mut gateway = Gateway::new(&governance);
    if let Some(product) = product {
        gateway = gateway.product(product);
    }
    let (stop_accepting, told_to_stop) = oneshot::channel();
    let told_to_stop = async { told_to_stop.await.unwrap_or_default() };
    let mut serving = match &access_log {
        Some(log) => tokio::spawn(listener.serve(log.layer(gateway), told_to_stop)),
        None => tokio::spawn(listener.serve(gateway, told_to_stop)),
    };

    let stop = tokio::select! {
        stop = signals.next() => stop,
        ended = &mut serving => {
            ended?;
            return Ok(Stopped { governance, access_log, is_forced: false });
        }
    };
    let delay = if stop == Stop::Interrupt { Duration::ZERO } else { arguments.shutdown_delay };
    tracing::info!(?delay, "shutting down");

    let shut_down = async {
        governance.announce_shutdown();
        sleep(delay).await;
        governance.deregister().await;
        let _ = stop_accepting.send(());
        serving.await
    };
    let is_forced = tokio::select! {
        drained = shut_down => drained.map(|()| false)?,
        () = signals.forced_exit() => {
            tracing::warn!("a second signal has cut the shutdown short");
            true
        }
    };
    Ok(Stopped { governance, access_log, is_forced })
}

/// The admin API's token. It may be empty unless the admin listener is off loopback.
fn admin_token(admin: Option<SocketAddr>) -> Result<String> {
    let token = std::env::var(TOKEN_VARIABLE).unwrap_or_default();
    let is_off_loopback = admin.is_some_and(|address| !address.ip().is_loopback());
    if is_off_loopback && token.is_empty() {
        let message =
            format!("an admin listener that is not on loopback needs a token: set {TOKEN_VARIABLE}");
        return Err(message.into());
    }
    Ok(token)
}

fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listen = || {
        let socket = match address {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        // On Windows this option would let another process take the port.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(LISTEN_BACKLOG)
    };
    Ok(listen().map_err(|error| format!("cannot listen on {address}: {error}"))?)
}

/// The listener for clients, with its timeouts and TLS.
fn client_listener(socket: TcpListener, arguments: &Arguments) -> Result<Listener> {
    let listener = Listener::new(socket)
        .header_timeout(arguments.header_timeout)
        .idle_timeout(arguments.idle_timeout)
        .drain_timeout(arguments.drain_timeout);

    let (Some(chain), Some(key)) = (&arguments.tls_cert, &arguments.tls_key) else { return Ok(listener) };
    let Some(authority) = &arguments.tls_client_ca else { return Ok(listener.tls_files(chain, key)?) };
    let authority_name = authority.file_stem().unwrap_or_default().to_string_lossy();
    Ok(listener.mutual_tls_files(chain, key, authority, &authority_name)?)
}

/// Serves the admin API for as long as the process lives, so that it still answers during the drain.
fn spawn_admin(socket: TcpListener, governance: &Governance, token: &str, product: Option<&str>) -> Result {
    let is_on_loopback = socket.local_addr()?.ip().is_loopback();
    let mut admin = Admin::new(governance).token(token).open_reads(is_on_loopback);
    if let Some(product) = product {
        admin = admin.product(product);
    }
    tokio::spawn(Listener::new(socket).serve(admin, pending()));
    Ok(())
}

/// Each connection takes a descriptor, and systemd's usual soft limit of 1,024 is there only for old programs.
fn raise_open_file_limit() {
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!(%error, "the limit on open files cannot be raised");
    }
}
