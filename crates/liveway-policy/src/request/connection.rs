//! The connection that a request came on.

use std::net::IpAddr;
use std::sync::Arc;

use crate::Text;

/// What is known of the connection that a request came on.
#[derive(Clone, Debug, Default)]
pub struct Connection {
    /// The other end of the socket.
    pub peer: Option<IpAddr>,
    /// The peer or, behind a trusted proxy, the client that the proxy speaks for.
    pub client: Option<IpAddr>,
    /// Whether the peer is a trusted proxy.
    pub trusted: bool,
    /// The address that the peer dialled.
    pub local: Option<IpAddr>,
    /// The port that the peer dialled.
    pub local_port: Option<u16>,
    pub tls: Option<Arc<Tls>>,
}

impl Connection {
    /// A connection of which nothing is known.
    pub const UNKNOWN: &Self =
        &Self { peer: None, client: None, trusted: false, local: None, local_port: None, tls: None };

    pub(crate) fn peer_certificate(&self) -> Option<&PeerCertificate> {
        self.tls.as_ref()?.peer_certificate.as_ref()
    }
}

/// What a connection's TLS handshake showed.
#[derive(Clone, Debug, Default)]
pub struct Tls {
    /// The name that the client asked for (SNI).
    pub server_name: Text,
    /// The name of the authority that vouched for the client's certificate.
    pub client_ca: Option<Text>,
    pub peer_certificate: Option<PeerCertificate>,
}

/// The names in a client's certificate, which the handshake has verified.
#[derive(Clone, Debug, Default)]
pub struct PeerCertificate {
    /// Its DNS names in lower case or, if it has none, its common name.
    pub names: Vec<Text>,
    /// Its URI, if it has exactly one and that is a SPIFFE id.
    pub spiffe_id: Option<Text>,
}
