//! The client's TLS settings, and the parts of them that the gateway's listener shares.

use std::sync::{Arc, OnceLock};

use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore};

use super::connect::Protocol;

const ALPN_HTTP1: &[u8] = b"http/1.1";
const ALPN_HTTP2: &[u8] = b"h2";

/// The certificates that the client trusts, and the connectors that are built from them.
#[derive(Default)]
pub(crate) struct ClientTls {
    /// The certificates that are trusted besides the system's.
    extra_roots: Vec<CertificateDer<'static>>,
    /// These are built at the first use of TLS, so the system's certificates are not read before then.
    connectors: OnceLock<Result<Connectors, rustls::Error>>,
}

/// A connector for each protocol. They differ only in the protocol that they offer to the server.
struct Connectors {
    http1: TlsConnector,
    http2: TlsConnector,
}

impl ClientTls {
    /// Trusts the certificates in `pem` besides the system's.
    pub(crate) fn trust(&mut self, pem: &[u8]) -> Result<(), String> {
        let roots = certificates(pem)
            .map_err(|cause| format!("the certificates to trust cannot be read: {cause}"))?;
        self.extra_roots.extend(roots);
        Ok(())
    }

    /// The connector that offers `protocol` to the server.
    pub(super) fn connector(&self, protocol: Protocol) -> Result<&TlsConnector, rustls::Error> {
        let built = self.connectors.get_or_init(|| self.build_connectors());
        let connectors = built.as_ref().map_err(Clone::clone)?;
        Ok(match protocol {
            Protocol::Http1 => &connectors.http1,
            Protocol::Http2 => &connectors.http2,
        })
    }

    fn build_connectors(&self) -> Result<Connectors, rustls::Error> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        roots.add_parsable_certificates(self.extra_roots.iter().cloned());

        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Connectors {
            http1: connector_offering(ALPN_HTTP1, config.clone()),
            http2: connector_offering(ALPN_HTTP2, config),
        })
    }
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
pub(crate) fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let certificates = CertificateDer::pem_slice_iter(pem)
        .collect::<Result<Vec<_>, _>>()
        .map_err(|error| format!("not PEM: {error}"))?;
    if certificates.is_empty() {
        return Err("no PEM certificate was found".to_owned());
    }
    Ok(certificates)
}
