//! Serving one connection, from its handshake until it closes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use liveway_policy::request::Connection;
use tokio::net::TcpStream;
use tokio::sync::watch;

use super::handler::{ConnectionSetup, Handler};
use super::preface::Prefaced;
use super::socket::SocketControl;
use super::supervisor::Supervisor;
use super::tls::TlsServer;
use super::{http1, http2};
use crate::transport::socket::Stream;

/// What all the connections of one listener are served with.
pub(super) struct ConnectionSettings {
    pub(super) tls: Option<TlsServer>,
    /// Also limits a TLS handshake.
    pub(super) header_timeout: Duration,
    pub(super) idle_timeout: Duration,
}

impl ConnectionSettings {
    /// Serves a connection until it closes, even if it is upgraded. Dropping the future closes it.
    ///
    /// `drain` changes when the listener shuts down.
    pub(super) async fn serve(
        &self,
        stream: TcpStream,
        peer: SocketAddr,
        handler: impl Handler,
        drain: watch::Receiver<()>,
    ) {
        let mut setup = ConnectionSetup {
            handler,
            connection: addresses_of(&stream, peer),
            header_timeout: self.header_timeout,
        };
        let control = SocketControl::new(stream);
        let mut supervisor = Supervisor::new(&control, self.header_timeout, self.idle_timeout, drain);

        let Some(tls_server) = &self.tls else {
            return serve_http(control.socket(), setup, &mut supervisor).await;
        };
        let serve_tls = async {
            if let Some(Ok((stream, tls))) =
                supervisor.finish(tls_server.accept(control.socket(), peer)).await
            {
                setup.connection.tls = Some(Arc::new(tls));
                serve_http(stream, setup, &mut supervisor).await;
            }
        };
        // Boxed, so that the task of a connection without TLS needs no room for TLS's state.
        Box::pin(serve_tls).await;
    }
}

async fn serve_http(
    stream: impl Stream + 'static,
    setup: ConnectionSetup<impl Handler>,
    supervisor: &mut Supervisor<'_>,
) {
    let Some(Ok(stream)) = supervisor.finish(Prefaced::read(stream)).await else { return };
    if stream.is_http2() {
        Box::pin(http2::serve(Box::new(stream), setup, supervisor)).await;
    } else {
        http1::serve(stream, setup, supervisor).await;
    }
}

/// The two ends of the connection, as policies see them.
fn addresses_of(stream: &TcpStream, peer: SocketAddr) -> Connection {
    let local = stream.local_addr().ok();
    Connection {
        peer: Some(peer.ip().to_canonical()),
        local: local.map(|local| local.ip()),
        local_port: local.map(|local| local.port()),
        ..Connection::default()
    }
}
