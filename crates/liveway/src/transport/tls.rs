//! Whom the client trusts.

use std::sync::{Arc, OnceLock};

use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore};

/// The system's certificates are read at the first use of TLS.
#[derive(Default)]
pub(crate) struct Trust {
    added: Vec<CertificateDer<'static>>,
    /// For HTTP/1.1 and for HTTP/2.
    connectors: OnceLock<Result<[TlsConnector; 2], rustls::Error>>,
}

/// The process's own cryptography if it has installed one, such as aws-lc-rs for post-quantum key
/// exchange, and otherwise ring.
#[allow(deprecated, reason = "ring lacks post-quantum algorithms, but builds in seconds")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    CryptoProvider::get_default()
        .cloned()
        .unwrap_or_else(|| Arc::new(rustls::crypto::ring::default_provider()))
}

pub(crate) fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_slice_iter(pem)
        .collect::<Result<Vec<_>, _>>()
        .map_err(|error| format!("not PEM: {error}"))?;
    if found.is_empty() { Err("no PEM certificate was found".to_owned()) } else { Ok(found) }
}

impl Trust {
    pub(crate) fn trust(&mut self, pem: &[u8]) -> Result<(), String> {
        self.added.extend(
            certificates(pem)
                .map_err(|cause| format!("the certificates to trust cannot be read: {cause}"))?,
        );
        Ok(())
    }

    pub(super) fn connector(&self, h2: bool) -> Result<&TlsConnector, rustls::Error> {
        let connectors = self.connectors.get_or_init(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(
                rustls_native_certs::load_native_certs().certs.into_iter().chain(self.added.clone()),
            );
            let builder = ClientConfig::builder_with_provider(provider());
            let config = builder
                .with_safe_default_protocol_versions()?
                .with_root_certificates(roots)
                .with_no_client_auth();
            Ok([&b"http/1.1"[..], b"h2"].map(|protocol| {
                let mut config = config.clone();
                config.alpn_protocols = vec![protocol.into()];
                Arc::new(config).into()
            }))
        });
        connectors.as_ref().map(|connectors| &connectors[usize::from(h2)]).map_err(Clone::clone)
    }
}
