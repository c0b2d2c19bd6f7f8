//! TLS towards the gateway's clients.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use liveway_policy::Text;
use liveway_policy::request::Tls;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{self, RootCertStore, ServerConfig};
use tokio_rustls::server::TlsStream;
use tower::BoxError;

use crate::clock::Clock;
use crate::error::Error;
use crate::protocol::certificate::peer_certificate;
use crate::state::throttle::Throttle;
use crate::transport::renewed::PemFiles;
use crate::transport::tls::{certificates, provider};

/// The server's side of TLS handshakes.
pub(super) struct TlsServer {
    config: Arc<ArcSwap<ServerConfig>>,
    /// The files that the configuration comes from, until a task follows them.
    files: Option<PemFiles<ServerConfig>>,
    /// What forwarding conditions call the authority that vouches for clients, if they need a certificate.
    client_ca: Option<Text>,
    failure_log: Throttle,
    clock: Clock,
}

/// The authority whose certificates clients must present. `T` is its PEM, or the file that has that.
#[derive(Clone, Copy)]
pub(super) struct ClientAuthority<'a, T> {
    pub(super) pem: T,
    pub(super) name: &'a str,
}

impl TlsServer {
    /// `chain` and `key` are in PEM.
    pub(super) fn new(
        chain: &[u8],
        key: &[u8],
        authority: Option<ClientAuthority<'_, &[u8]>>,
    ) -> Result<Self, Error> {
        let config =
            server_config(chain, key, authority.map(|authority| authority.pem)).map_err(setting_error)?;
        Ok(Self::of(Arc::new(ArcSwap::from_pointee(config)), None, authority.map(|authority| authority.name)))
    }

    pub(super) fn from_files(
        chain: &Path,
        key: &Path,
        authority: Option<ClientAuthority<'_, &Path>>,
    ) -> Result<Self, Error> {
        let mut paths = vec![chain.into(), key.into()];
        paths.extend(authority.map(|authority| authority.pem.into()));
        let build = |contents: &[Vec<u8>]| {
            let authority = contents.get(2).map(Vec::as_slice);
            server_config(&contents[0], &contents[1], authority).map_err(|cause| cause.to_string())
        };

        let (config, files) = PemFiles::load(paths, build).map_err(setting_error)?;
        Ok(Self::of(config, Some(files), authority.map(|authority| authority.name)))
    }

    fn of(
        config: Arc<ArcSwap<ServerConfig>>,
        files: Option<PemFiles<ServerConfig>>,
        client_ca: Option<&str>,
    ) -> Self {
        Self {
            config,
            files,
            client_ca: client_ca.map(Text::from),
            failure_log: Throttle::default(),
            clock: Clock::new(),
        }
    }

    /// Starts a task that follows the files, if there are any. It ends when this is dropped.
    pub(super) fn follow_files(&mut self) {
        if let Some(files) = self.files.take() {
            tokio::spawn(files.follow());
        }
    }

    /// Makes the handshake. Returns the secured stream, and what policies may know about its TLS.
    pub(super) async fn accept<S>(&self, socket: S, peer: SocketAddr) -> io::Result<(TlsStream<S>, Tls)>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let accepted = TlsAcceptor::from(self.config.load_full()).accept(socket).await;
        let stream = accepted.inspect_err(|error| self.log_failure(error, peer))?;
        let (_, session) = stream.get_ref();
        let server_name = session.server_name().unwrap_or_default().into();
        let peer_certificate = session.peer_certificates().and_then(peer_certificate);
        Ok((stream, Tls { server_name, client_ca: self.client_ca.clone(), peer_certificate }))
    }

    /// Logs why TLS has failed. A client that only hangs up, as a load balancer's probe does, is not logged.
    fn log_failure(&self, error: &io::Error, peer: SocketAddr) {
        let Some(cause) = error.get_ref().and_then(|cause| cause.downcast_ref::<rustls::Error>()) else {
            return;
        };
        let cause = cause.to_string();
        if let Some(repeats) = self.failure_log.admit(&cause, self.clock.now()) {
            tracing::warn!(%peer, cause, repeats, "a client's TLS handshake failed");
        }
    }
}

fn setting_error(cause: impl Display) -> Error {
    Error::Setting(format!("TLS cannot be set up: {cause}"))
}

fn server_config(chain: &[u8], key: &[u8], authority: Option<&[u8]>) -> Result<ServerConfig, BoxError> {
    let provider = provider();
    let client_verifier = match authority {
        Some(authority) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates(authority)?);
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?
        }
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|error| format!("the key: {error}"))?;

    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(client_verifier)
        .with_single_cert(certificates(chain)?, key)?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(config)
}
