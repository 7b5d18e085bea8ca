//! Finding a way from a server's certificate to a root, among certificates with no rare extension.

use rustls::pki_types::{CertificateDer, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer};
use x509_parser::prelude::{ASN1Time, FromDer, ParsedExtension, X509Certificate};

/// This bounds the search.
const MAX_INTERMEDIATES: usize = 4;

type Algorithms = &'static [&'static dyn SignatureVerificationAlgorithm];

pub(super) struct ChainSearch<'a> {
    algorithms: Algorithms,
    roots: Vec<X509Certificate<'a>>,
    intermediates: Vec<X509Certificate<'a>>,
}

impl<'a> ChainSearch<'a> {
    /// There is none without roots, or if a certificate is restricted in a way that is not checked here.
    pub(super) fn of(
        leaf: &X509Certificate<'_>,
        intermediates: &'a [CertificateDer<'_>],
        trusted: &'a [CertificateDer<'_>],
        algorithms: Algorithms,
    ) -> Option<Self> {
        let parse = |der: &'a CertificateDer<'_>| Some(X509Certificate::from_der(der).ok()?.1);
        let intermediates: Vec<_> = intermediates.iter().map(parse).collect::<Option<_>>()?;
        let presented = || intermediates.iter().chain([leaf]);
        let is_named = |root: &X509Certificate<'_>| {
            presented().any(|below| below.issuer().as_raw() == root.subject().as_raw())
        };
        let roots = Vec::from_iter(trusted.iter().filter_map(parse).filter(is_named));

        let is_searchable = !trusted.is_empty()
            && intermediates.len() <= MAX_INTERMEDIATES
            && presented().chain(&roots).all(is_plain);
        is_searchable.then_some(Self { algorithms, roots, intermediates })
    }

    /// `depth` counts the authorities from the server's certificate up to `subject`.
    pub(super) fn leads_to_root(
        &self,
        subject: &X509Certificate<'_>,
        depth: u32,
        now: ASN1Time,
    ) -> bool {
        let has_issued = |issuer: &X509Certificate<'_>| {
            let signed = subject.tbs_certificate.as_ref();
            issuer.subject().as_raw() == subject.issuer().as_raw()
                && issuer.validity().is_valid_at(now)
                && may_issue(issuer, depth)
                && has_signed(issuer, signed, &subject.signature_value.data, self.algorithms)
        };
        // A root is an authority by being trusted. Any other must say that it is one.
        let leads_on = |next: &X509Certificate<'_>| {
            next.is_ca() && has_issued(next) && self.leads_to_root(next, depth + 1, now)
        };

        self.roots.iter().any(has_issued)
            || ((depth as usize) < self.intermediates.len()
                && self.intermediates.iter().any(leads_on))
    }
}

fn is_plain(certificate: &X509Certificate<'_>) -> bool {
    certificate.extensions().iter().all(|extension| match extension.parsed_extension() {
        ParsedExtension::BasicConstraints(_)
        | ParsedExtension::KeyUsage(_)
        | ParsedExtension::SubjectAlternativeName(_) => true,
        ParsedExtension::ExtendedKeyUsage(usage) => usage.server_auth,
        ParsedExtension::NameConstraints(_) | ParsedExtension::ParseError { .. } => false,
        _ => !extension.critical,
    })
}

/// Whether nothing in it forbids it to be an authority with `depth` others below it.
fn may_issue(certificate: &X509Certificate<'_>, depth: u32) -> bool {
    let (Ok(limits), Ok(usage)) = (certificate.basic_constraints(), certificate.key_usage()) else {
        return false;
    };
    limits.is_none_or(|limits| {
        limits.value.ca && limits.value.path_len_constraint.is_none_or(|most| depth <= most)
    }) && usage.is_none_or(|usage| usage.value.key_cert_sign())
}

pub(super) fn has_signed(
    signer: &X509Certificate<'_>,
    message: &[u8],
    signature: &[u8],
    algorithms: Algorithms,
) -> bool {
    let key = SubjectPublicKeyInfoDer::from(signer.public_key().raw);
    webpki::RawPublicKeyEntity::try_from(&key).is_ok_and(|key| {
        algorithms
            .iter()
            .any(|algorithm| key.verify_signature(*algorithm, message, signature).is_ok())
    })
}
