//! The client's TLS settings, and the parts of them that the gateway's listener shares.

use std::io;
use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore};
use tower::BoxError;

use super::connect::Protocol;
use super::renewed::PemFiles;
use crate::protocol::error::is_shortage;

const ALPN_HTTP1: &[u8] = b"http/1.1";
const ALPN_HTTP2: &[u8] = b"h2";

type Certificates = Vec<CertificateDer<'static>>;

/// The certificates that the client trusts, and the connectors that are built from them.
#[derive(Default)]
pub(crate) struct ClientTls {
    /// The certificates that are trusted besides the system's. Those from a file are replaced when it is.
    extra_roots: Vec<Arc<ArcSwap<Certificates>>>,
    /// The files that nothing follows yet.
    files: Vec<PemFiles<Certificates>>,
    /// These are built at the first use of TLS, so the system's certificates are not read before then.
    connectors: Mutex<Option<Connectors>>,
}

/// A connector for each protocol. They differ only in the protocol that they offer to the server.
struct Connectors {
    http1: TlsConnector,
    http2: TlsConnector,
    /// What they were built from.
    extra_roots: Vec<Arc<Certificates>>,
}

impl ClientTls {
    /// Trusts the certificates in `pem` besides the system's.
    pub(crate) fn trust(&mut self, pem: &[u8]) -> Result<(), String> {
        self.extra_roots.push(Arc::new(ArcSwap::from_pointee(roots_in(pem)?)));
        Ok(())
    }

    /// Trusts the certificates that the file holds at any time.
    pub(crate) fn trust_file(&mut self, path: &Path) -> Result<(), String> {
        let (roots, file) = PemFiles::load(vec![path.into()], |contents| roots_in(&contents[0]))?;
        self.extra_roots.push(roots);
        self.files.push(file);
        Ok(())
    }

    /// Starts a task for each file, which ends when these settings are dropped.
    pub(super) fn follow_files(&mut self) {
        for file in self.files.drain(..) {
            tokio::spawn(file.follow());
        }
    }

    /// The connector that offers `protocol` to the server.
    pub(super) fn connector(&self, protocol: Protocol) -> Result<TlsConnector, BoxError> {
        let extra_roots: Vec<_> = self.extra_roots.iter().map(|roots| roots.load_full()).collect();
        let mut cached = self.connectors.lock();
        let connectors = match cached.take().filter(|connectors| connectors.extra_roots == extra_roots) {
            Some(current) => cached.insert(current),
            None => cached.insert(Connectors::new(extra_roots)?),
        };
        Ok(match protocol {
            Protocol::Http1 => connectors.http1.clone(),
            Protocol::Http2 => connectors.http2.clone(),
        })
    }
}

impl Connectors {
    fn new(extra_roots: Vec<Arc<Certificates>>) -> Result<Self, BoxError> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(system_roots()?);
        roots.add_parsable_certificates(extra_roots.iter().flat_map(|extra| extra.iter().cloned()));

        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self {
            http1: connector_offering(ALPN_HTTP1, config.clone()),
            http2: connector_offering(ALPN_HTTP2, config),
            extra_roots,
        })
    }
}

/// The system's certificates, less any that cannot be read. A passing shortage of file descriptors is an error,
/// since it would otherwise leave them out for good.
pub(super) fn system_roots() -> io::Result<Certificates> {
    let found = rustls_native_certs::load_native_certs();
    for error in found.errors {
        if let rustls_native_certs::ErrorKind::Io { inner, .. } = error.kind
            && is_shortage(&inner)
        {
            return Err(inner);
        }
    }
    Ok(found.certs)
}

fn roots_in(pem: &[u8]) -> Result<Certificates, String> {
    certificates(pem).map_err(|cause| format!("the certificates to trust cannot be read: {cause}"))
}

fn connector_offering(alpn_protocol: &[u8], mut config: ClientConfig) -> TlsConnector {
    config.alpn_protocols = vec![alpn_protocol.to_vec()];
    TlsConnector::from(Arc::new(config))
}

/// The cryptography to use: the provider that the process has installed, or else ring.
///
/// An application installs aws-lc-rs, for instance, to get post-quantum key exchange.
#[allow(deprecated, reason = "ring lacks post-quantum algorithms, but builds in seconds")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    match CryptoProvider::get_default() {
        Some(installed) => installed.clone(),
        None => Arc::new(rustls::crypto::ring::default_provider()),
    }
}

/// Reads the certificates in `pem`. It is an error if there is none.
pub(crate) fn certificates(pem: &[u8]) -> Result<Certificates, String> {
    let certificates = CertificateDer::pem_slice_iter(pem)
        .collect::<Result<Vec<_>, _>>()
        .map_err(|error| format!("not PEM: {error}"))?;
    if certificates.is_empty() {
        return Err("no PEM certificate was found".to_owned());
    }
    Ok(certificates)
}
