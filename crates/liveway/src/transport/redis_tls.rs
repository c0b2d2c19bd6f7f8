//! The TLS settings of connections to Redis.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use super::tls::{certificates, provider, system_roots};

/// The files that the application has named. They are read for each connection, so they may be replaced.
#[derive(Default)]
pub(crate) struct RedisTls {
    /// The certificates that are trusted besides the system's.
    pub(crate) authorities: Vec<PathBuf>,
    pub(crate) identity: Option<IdentityFiles>,
    /// They are read at the first connection.
    system_roots: OnceLock<RootCertStore>,
}

/// The certificate that is shown to Redis, and its key.
pub(crate) struct IdentityFiles {
    pub(crate) certificate: PathBuf,
    pub(crate) key: PathBuf,
}

impl RedisTls {
    /// Whether the files can be used as they are now. The error names the one that cannot.
    pub(crate) fn check(&self) -> Result<(), String> {
        let has_files = !self.authorities.is_empty() || self.identity.is_some();
        if has_files {
            self.config(RootCertStore::empty())?;
        }
        Ok(())
    }

    /// A connector with what the files hold now.
    pub(crate) fn connector(&self) -> Result<TlsConnector, String> {
        let roots = match self.system_roots.get() {
            Some(roots) => roots,
            None => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(system_roots().map_err(|error| error.to_string())?);
                self.system_roots.get_or_init(|| roots)
            }
        };
        Ok(Arc::new(self.config(roots.clone())?).into())
    }

    fn config(&self, mut roots: RootCertStore) -> Result<ClientConfig, String> {
        for path in &self.authorities {
            for certificate in read_certificates(path)? {
                roots.add(certificate).map_err(|error| in_file(path, error))?;
            }
        }
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_root_certificates(roots);

        let Some(identity) = &self.identity else { return Ok(builder.with_no_client_auth()) };
        let chain = read_certificates(&identity.certificate)?;
        let key = PrivateKeyDer::from_pem_slice(&read(&identity.key)?)
            .map_err(|_| in_file(&identity.key, "no PEM private key was found"))?;
        builder.with_client_auth_cert(chain, key).map_err(|error| in_file(&identity.key, error))
    }
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    certificates(&read(path)?).map_err(|cause| in_file(path, cause))
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    std::fs::read(path).map_err(|error| in_file(path, error))
}

fn in_file(path: &Path, cause: impl std::fmt::Display) -> String {
    format!("{}: {cause}", path.display())
}
