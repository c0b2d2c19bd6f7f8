//! The client's TLS settings, and the parts of them that the gateway's listener shares.

use std::io;
use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore};
use tower::BoxError;

use super::connect::Protocol;
use super::renewed::PemFiles;
use crate::BoxFuture;
use crate::protocol::error::is_shortage;

const ALPN_HTTP1: &[u8] = b"http/1.1";
const ALPN_HTTP2: &[u8] = b"h2";

type Certificates = Vec<CertificateDer<'static>>;

/// The certificates that the client trusts and shows, and the connectors that are built from them.
#[derive(Default)]
pub(crate) struct ClientTls {
    /// The certificates that are trusted besides the system's. Those from a file are replaced when it is.
    extra_roots: Vec<Arc<ArcSwap<Certificates>>>,
    /// The certificate for servers that ask for one. One from files is replaced when they are.
    identity: Option<Arc<ArcSwap<CertifiedKey>>>,
    /// The application's own configuration, in place of both.
    pub(crate) own_config: Option<ClientConfig>,
    /// For each set of files that nothing follows yet, the future that will.
    followers: Mutex<Vec<BoxFuture<()>>>,
    /// These are built at the first use of TLS, so the system's certificates are not read before then.
    connectors: Mutex<Option<Connectors>>,
}

/// The certificates that are in force at one time.
struct Current {
    extra_roots: Vec<Arc<Certificates>>,
    identity: Option<Arc<CertifiedKey>>,
}

/// A connector for each protocol. They differ only in the protocol that they offer to the server.
struct Connectors {
    http1: TlsConnector,
    http2: TlsConnector,
    built_from: Current,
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
        self.followers.get_mut().push(Box::pin(file.follow()));
        Ok(())
    }

    /// Shows the PEM certificate `chain` to servers that ask for one.
    pub(crate) fn show(&mut self, chain: &[u8], key: &[u8]) -> Result<(), String> {
        self.identity = Some(Arc::new(ArcSwap::from_pointee(identity_in(chain, key)?)));
        Ok(())
    }

    /// Shows the certificate that the files hold at any time.
    pub(crate) fn show_files(&mut self, chain: &Path, key: &Path) -> Result<(), String> {
        let (identity, files) = PemFiles::load(vec![chain.into(), key.into()], |contents| {
            identity_in(&contents[0], &contents[1])
        })?;
        self.identity = Some(identity);
        self.followers.get_mut().push(Box::pin(files.follow()));
        Ok(())
    }

    /// Fails if some of the settings would be ignored.
    pub(crate) fn check(&self) -> Result<(), String> {
        let has_certificates = self.identity.is_some() || !self.extra_roots.is_empty();
        if self.own_config.is_some() && has_certificates {
            return Err(
                "`tls_config` replaces the certificates to trust and to show, so put them in it".to_owned()
            );
        }
        Ok(())
    }

    /// Starts a task for each set of files, which ends when these settings are dropped.
    pub(super) fn follow_files(&mut self) {
        for follower in self.followers.get_mut().drain(..) {
            tokio::spawn(follower);
        }
    }

    /// The connector that offers `protocol` to the server.
    pub(super) fn connector(&self, protocol: Protocol) -> Result<TlsConnector, BoxError> {
        let current = Current {
            extra_roots: self.extra_roots.iter().map(|roots| roots.load_full()).collect(),
            identity: self.identity.as_ref().map(|identity| identity.load_full()),
        };

        let mut cached = self.connectors.lock();
        let connectors = match cached.take().filter(|connectors| connectors.built_from.is_same(&current)) {
            Some(connectors) => cached.insert(connectors),
            None => {
                let config = self.own_config.clone().map_or_else(|| current.config(), Ok)?;
                cached.insert(Connectors {
                    http1: connector_offering(ALPN_HTTP1, config.clone()),
                    http2: connector_offering(ALPN_HTTP2, config),
                    built_from: current,
                })
            }
        };
        Ok(match protocol {
            Protocol::Http1 => connectors.http1.clone(),
            Protocol::Http2 => connectors.http2.clone(),
        })
    }
}

impl Current {
    fn is_same(&self, other: &Self) -> bool {
        let identity = |current: &Self| current.identity.as_ref().map(Arc::as_ptr);
        self.extra_roots == other.extra_roots && identity(self) == identity(other)
    }

    fn config(&self) -> Result<ClientConfig, BoxError> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(system_roots()?);
        roots.add_parsable_certificates(self.extra_roots.iter().flat_map(|extra| extra.iter().cloned()));

        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        Ok(match self.identity.clone() {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))),
            None => builder.with_no_client_auth(),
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

fn identity_in(chain: &[u8], key: &[u8]) -> Result<CertifiedKey, String> {
    let unusable = |cause: &dyn std::fmt::Display| format!("the client certificate cannot be used: {cause}");
    let chain = certificates(chain).map_err(|cause| unusable(&cause))?;
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| unusable(&"no PEM private key was found"))?;
    CertifiedKey::from_der(chain, key, &provider()).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => unusable(&"the key is not that certificate's"),
        other => unusable(&other),
    })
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
