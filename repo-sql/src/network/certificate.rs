//! Judging a server's certificate as the servers' own clients do.
//!
//! The recipes in their manuals make three kinds that the web has given up, and that webpki
//! refuses: one of version 1, one that is its own authority, and one that has its host only as its
//! common name.

use std::net::IpAddr;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use sha2::{Digest, Sha256, Sha384, Sha512};
use x509_parser::prelude::{ASN1Time, FromDer, GeneralName, X509Certificate};

use super::chain::{ChainSearch, has_signed};

#[derive(Debug)]
pub(super) struct Verifier {
    algorithms: WebPkiSupportedAlgorithms,
    /// Without it, any certificate passes.
    trusted: Option<Trusted>,
    checks_name: bool,
}

#[derive(Debug)]
struct Trusted {
    anchors: RootCertStore,
    certificates: Vec<CertificateDer<'static>>,
}

impl Verifier {
    pub(super) fn new(algorithms: WebPkiSupportedAlgorithms) -> Self {
        Self { algorithms, trusted: None, checks_name: false }
    }

    pub(super) fn trusting(self, certificates: Vec<CertificateDer<'static>>) -> Self {
        let mut anchors = RootCertStore::empty();
        anchors.add_parsable_certificates(certificates.iter().cloned());
        Self { trusted: Some(Trusted { anchors, certificates }), ..self }
    }

    pub(super) fn trusting_public_roots(self) -> Self {
        let anchors = webpki_roots::TLS_SERVER_ROOTS.iter().cloned().collect();
        Self { trusted: Some(Trusted { anchors, certificates: Vec::new() }), ..self }
    }

    pub(super) fn checking_name(self) -> Self {
        Self { checks_name: true, ..self }
    }

    fn verify_issuer(
        &self,
        Trusted { anchors, certificates }: &Trusted,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<Rules, Error> {
        let algorithms = self.algorithms.all;
        let leaf = parse(own)?;
        let Some(search) = ChainSearch::of(&leaf, intermediates, certificates, algorithms) else {
            let own = ParsedCertificate::try_from(own)?;
            verify_server_cert_signed_by_trust_anchor(
                &own,
                anchors,
                intermediates,
                now,
                algorithms,
            )?;
            return Ok(Rules::OfTheWeb);
        };

        let now = ASN1Time::from_timestamp(now.as_secs().cast_signed())
            .map_err(|_| Error::FailedToGetCurrentTime)?;
        if now < leaf.validity().not_before {
            return Err(CertificateError::NotValidYet.into());
        }
        if now > leaf.validity().not_after {
            return Err(CertificateError::Expired.into());
        }
        let is_trusted = certificates.contains(own) || search.leads_to_root(&leaf, 0, now);
        is_trusted.then_some(Rules::OfTheManuals).ok_or(CertificateError::UnknownIssuer.into())
    }
}

/// Which rules a chain was judged by.
#[derive(PartialEq)]
enum Rules {
    /// It has restrictions that only webpki checks, and those do not look at a common name.
    OfTheWeb,
    OfTheManuals,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(trusted) = &self.trusted else { return Ok(ServerCertVerified::assertion()) };
        let rules = self.verify_issuer(trusted, own, intermediates, now)?;
        if self.checks_name && !is_for_host(&parse(own)?, &name.to_str(), rules) {
            return Err(CertificateError::NotValidForName.into());
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let of_scheme = self.algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
        let algorithms = of_scheme.map_or(&[][..], |(_, algorithms)| algorithms);
        has_signed(&parse(own)?, message, signed.signature(), algorithms)
            .then(HandshakeSignatureValid::assertion)
            .ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = SubjectPublicKeyInfoDer::from(parse(own)?.tbs_certificate.subject_pki.raw);
        verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse<'a>(certificate: &'a CertificateDer<'_>) -> Result<X509Certificate<'a>, Error> {
    let parsed = X509Certificate::from_der(certificate).map(|(_, parsed)| parsed);
    parsed.map_err(|_| CertificateError::BadEncoding.into())
}

/// The common name counts only if there is no alternative name of the host's kind.
fn is_for_host(certificate: &X509Certificate<'_>, host: &str, rules: Rules) -> bool {
    let Ok(alternatives) = certificate.subject_alternative_name() else { return false };
    let address = host.parse().ok().map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });
    let matches = |name: &str| match (name.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, ours))) => address.is_none() && domain.eq_ignore_ascii_case(ours),
        _ => name.eq_ignore_ascii_case(host),
    };

    let mut has_own_kind = false;
    for name in alternatives.iter().flat_map(|names| &names.value.general_names) {
        match name {
            GeneralName::DNSName(name) if matches(name) => return true,
            GeneralName::IPAddress(octets) if address.as_deref() == Some(octets) => return true,
            GeneralName::DNSName(_) => has_own_kind |= address.is_none(),
            GeneralName::IPAddress(_) => has_own_kind |= address.is_some(),
            _ => {}
        }
    }
    let common_name = certificate.subject().iter_common_name().next();
    rules == Rules::OfTheManuals
        && !has_own_kind
        && common_name.is_some_and(|name| name.as_str().is_ok_and(matches))
}

/// The hash that binds a login to this certificate, by RFC 5929, if its signature names one.
pub(crate) fn channel_binding(certificate: &CertificateDer<'_>) -> Option<Vec<u8>> {
    let algorithm = parse(certificate).ok()?.signature_algorithm.algorithm.to_id_string();
    let by_rsa = algorithm.strip_prefix("1.2.840.113549.1.1.");
    let by_ecdsa = algorithm.strip_prefix("1.2.840.10045.4.");
    match (by_rsa, by_ecdsa) {
        (Some("4" | "5" | "11"), _) | (_, Some("1" | "3.2")) => {
            Some(Sha256::digest(certificate).to_vec())
        }
        (Some("12"), _) | (_, Some("3.3")) => Some(Sha384::digest(certificate).to_vec()),
        (Some("13"), _) | (_, Some("3.4")) => Some(Sha512::digest(certificate).to_vec()),
        _ => None,
    }
}
