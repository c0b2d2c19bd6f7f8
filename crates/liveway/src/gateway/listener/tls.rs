//! TLS towards the gateway's clients.

use std::io;
use std::sync::Arc;

use liveway_policy::Text;
use liveway_policy::request::Tls;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig};
use tokio_rustls::server::TlsStream;
use tower::BoxError;

use crate::error::Error;
use crate::transport::tls::{certificates, provider};

/// The server's side of TLS handshakes.
pub(super) struct TlsServer {
    acceptor: TlsAcceptor,
    /// The name of the authority that vouches for clients, if they need a certificate.
    client_ca: Option<Text>,
}

/// The authority whose certificates clients must present.
#[derive(Clone, Copy)]
pub(super) struct ClientAuthority<'a> {
    pub(super) pem: &'a [u8],
    /// What forwarding conditions call the authority.
    pub(super) name: &'a str,
}

impl TlsServer {
    /// `chain` and `key` are in PEM.
    pub(super) fn new(
        chain: &[u8],
        key: &[u8],
        authority: Option<ClientAuthority<'_>>,
    ) -> Result<Self, Error> {
        let config = server_config(chain, key, authority)
            .map_err(|cause| Error::Setting(format!("TLS cannot be set up: {cause}")))?;
        Ok(Self {
            acceptor: TlsAcceptor::from(Arc::new(config)),
            client_ca: authority.map(|authority| authority.name.into()),
        })
    }

    /// Makes the handshake. Returns the secured stream, and what policies may know about its TLS.
    pub(super) async fn accept<S>(&self, socket: S) -> io::Result<(TlsStream<S>, Tls)>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let stream = self.acceptor.accept(socket).await?;
        let (_, session) = stream.get_ref();
        let server_name = session.server_name().unwrap_or_default().into();
        Ok((stream, Tls { server_name, client_ca: self.client_ca.clone() }))
    }
}

fn server_config(
    chain: &[u8],
    key: &[u8],
    authority: Option<ClientAuthority<'_>>,
) -> Result<ServerConfig, BoxError> {
    let provider = provider();
    let client_verifier = match authority {
        Some(authority) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates(authority.pem)?);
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
