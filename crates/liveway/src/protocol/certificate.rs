//! The names in a client's certificate.

use liveway_policy::Text;
use liveway_policy::request::PeerCertificate;
use rustls_pki_types::CertificateDer;
use webpki::EndEntityCert;
use yasna::models::ObjectIdentifier;

const COMMON_NAME: [u64; 4] = [2, 5, 4, 3];

/// Reads the first certificate of a `chain` that a handshake has verified.
pub(crate) fn peer_certificate(chain: &[CertificateDer<'_>]) -> Option<PeerCertificate> {
    let certificate = EndEntityCert::try_from(chain.first()?).ok()?;

    let mut names: Vec<_> = certificate.valid_dns_names().map(Text::from).collect();
    if names.is_empty() {
        names.extend(common_name(certificate.subject()));
    }
    for name in &mut names {
        name.make_ascii_lowercase();
    }

    // SPIFFE's specification has a certificate with several URIs stand for none of them.
    let uris: Vec<_> = certificate.valid_uri_names().collect();
    let spiffe_id = match uris[..] {
        [only] if only.starts_with("spiffe://") => Some(only.into()),
        _ => None,
    };
    Some(PeerCertificate { names, spiffe_id })
}

/// The subject's common name, if it has exactly one. `subject` lacks the tag and length of its sequence.
fn common_name(subject: &[u8]) -> Option<Text> {
    let sequence =
        yasna::construct_der(|writer| writer.write_sequence(|items| items.next().write_der(subject)));
    let parts = yasna::parse_ber(&sequence, |reader| {
        reader.collect_sequence_of(|part| {
            part.collect_set_of(|attribute| {
                attribute
                    .read_sequence(|fields| Ok((fields.next().read_oid()?, fields.next().read_tagged_der()?)))
            })
        })
    });

    let wanted = ObjectIdentifier::from_slice(&COMMON_NAME);
    let values: Vec<_> = parts.ok()?.into_iter().flatten().filter(|(kind, _)| *kind == wanted).collect();
    let [(_, value)] = &values[..] else { return None };
    value.as_str().map(Text::from)
}
