//! The client's side of a TLS handshake, and why one has failed.
//!
//! In TLS 1.3 a client has finished before the server has looked at its certificate. A server that turns it down says
//! so with the first thing that it sends. That is a failed handshake too, and no request has been processed.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{AlertDescription, CertificateError, Error as TlsError};

use crate::protocol::error::HandshakeError;

/// Secures `stream` with the server whose certificate has `name`.
pub(super) async fn connect(
    connector: &TlsConnector,
    name: &str,
    stream: TcpStream,
) -> Result<SecuredStream, HandshakeError> {
    let name = ServerName::try_from(name.to_owned())
        .map_err(|_| HandshakeError(format!("{name:?} is no server name")))?;
    match connector.connect(name, stream).await {
        Ok(inner) => Ok(SecuredStream { inner, is_accepted: false }),
        Err(error) => Err(explain(&error)),
    }
}

/// A TLS stream whose errors tell a refused certificate from a broken connection.
pub(super) struct SecuredStream {
    inner: TlsStream<TcpStream>,
    /// Whether the server has sent anything, and so has accepted the handshake.
    is_accepted: bool,
}

impl SecuredStream {
    /// If writing has failed because the server has hung up, its reason may be waiting to be read.
    fn after_write<T>(&mut self, written: io::Result<T>, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        if written.is_err() && !self.is_accepted {
            let read = Pin::new(self).poll_read(cx, &mut ReadBuf::new(&mut [0]));
            if let Poll::Ready(Err(error)) = read
                && HandshakeError::of(&error).is_some()
            {
                return Poll::Ready(Err(error));
            }
        }
        Poll::Ready(written)
    }
}

impl AsyncRead for SecuredStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Poll::Ready(match ready!(Pin::new(&mut self.inner).poll_read(cx, buffer)) {
            Ok(()) => {
                self.is_accepted = true;
                Ok(())
            }
            Err(error) if !self.is_accepted && refusal_of_certificate(&error).is_some() => {
                Err(io::Error::new(HandshakeError::IO_KIND, explain(&error)))
            }
            Err(error) => Err(error),
        })
    }
}

impl AsyncWrite for SecuredStream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.inner).poll_write(cx, data));
        self.after_write(written, cx)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.inner).poll_write_vectored(cx, data));
        self.after_write(written, cx)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = ready!(Pin::new(&mut self.inner).poll_flush(cx));
        self.after_write(flushed, cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}

fn tls_error(error: &io::Error) -> Option<&TlsError> {
    error.get_ref()?.downcast_ref()
}

/// What the server has against this process's certificate, if that is what its alert is about.
fn refusal_of_certificate(error: &io::Error) -> Option<&'static str> {
    let TlsError::AlertReceived(alert) = tls_error(error)? else { return None };
    Some(match alert {
        AlertDescription::CertificateRequired => {
            "the server asks for a client certificate, and was shown none"
        }
        AlertDescription::UnknownCA => {
            "the server does not trust the authority of this process's certificate"
        }
        AlertDescription::CertificateExpired => {
            "the server finds this process's certificate expired, or not valid yet"
        }
        AlertDescription::BadCertificate
        | AlertDescription::UnsupportedCertificate
        | AlertDescription::CertificateRevoked
        | AlertDescription::CertificateUnknown
        | AlertDescription::DecryptError
        | AlertDescription::AccessDenied => "the server does not accept this process's certificate",
        AlertDescription::HandshakeFailure => "the server may need a client certificate, or other ciphers",
        _ => return None,
    })
}

fn explain(error: &io::Error) -> HandshakeError {
    let meaning = match tls_error(error) {
        Some(TlsError::InvalidCertificate(CertificateError::UnknownIssuer)) => {
            Some("this process does not trust the authority of the server's certificate")
        }
        Some(TlsError::InvalidCertificate(CertificateError::NotValidForNameContext { .. })) => {
            Some("the server's certificate has another name, which an instance's `serverName` can give")
        }
        Some(TlsError::InvalidMessage(_)) => Some("the server does not seem to speak TLS"),
        _ => refusal_of_certificate(error),
    };
    HandshakeError(meaning.map_or_else(|| error.to_string(), |meaning| format!("{meaning} ({error})")))
}
