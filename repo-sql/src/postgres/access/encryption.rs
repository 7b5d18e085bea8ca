//! What libpq's options ask of TLS.

use nearcopy_core::{Error, Result};
use rustls::version::{TLS12, TLS13};

use super::given::Given;
use crate::network::{Roots, Tls, Verify};

/// Whether to use something that a server may not offer.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Use {
    Never,
    IfRefusedWithout,
    IfOffered,
    Always,
}

#[derive(Clone, Copy, PartialEq)]
enum SslMode {
    Unverified(Use),
    VerifyCa,
    VerifyFull,
}

fn ssl_mode(given: &mut Given<'_>) -> Result<Option<SslMode>> {
    let required = Some(SslMode::Unverified(Use::Always));
    let modes = [
        ("disable", SslMode::Unverified(Use::Never)),
        ("allow", SslMode::Unverified(Use::IfRefusedWithout)),
        ("prefer", SslMode::Unverified(Use::IfOffered)),
        ("require", SslMode::Unverified(Use::Always)),
        ("verify-ca", SslMode::VerifyCa),
        ("verify-full", SslMode::VerifyFull),
    ];
    let named = given.choice("sslmode", "", &modes)?.or(given.choice("ssl-mode", "", &modes)?);
    let as_in_jdbc = given.choice("ssl", "", &[("true", true)])?;
    let as_of_old = given.choice("requiressl", "", &[("1", true), ("0", false)])?;
    match (named, as_in_jdbc.or(as_of_old) == Some(true)) {
        (None | Some(SslMode::Unverified(_)), true) => return Ok(required),
        (Some(_), _) => return Ok(named),
        (None, false) => {}
    }

    // A service's mode would come before those of the other variables.
    if given.get(&[], "PGSERVICE").is_some() {
        return Err(Error::invalid(
            "PGSERVICE is not read, and may ask for TLS; give sslmode in the URL",
        ));
    }
    let as_of_old = required.filter(|_| given.get(&[], "PGREQUIRESSL").as_deref() == Some("1"));
    Ok(given.choice("sslmode", "PGSSLMODE", &modes)?.or(as_of_old))
}

pub(super) fn tls(given: &mut Given<'_>) -> Result<(Use, Tls)> {
    let roots =
        given.file(&["sslrootcert", "ssl-root-cert", "ssl-ca"], "PGSSLROOTCERT", "root.crt");
    let roots = roots
        .map(|file| if file.as_os_str() == "system" { Roots::System } else { Roots::File(file) });
    let (encryption, verify) = match (ssl_mode(given)?, roots) {
        (None | Some(SslMode::VerifyFull), Some(Roots::System)) => {
            (Use::Always, Verify::IssuerAndName(Roots::System))
        }
        // Anyone can get a certificate from a public authority, so only its name means something.
        (_, Some(Roots::System)) => {
            return Err(Error::invalid("sslrootcert=system needs sslmode=verify-full"));
        }
        (Some(SslMode::VerifyCa), None) => {
            return Err(Error::invalid("sslmode=verify-ca needs sslrootcert"));
        }
        (Some(SslMode::VerifyFull), roots) => {
            (Use::Always, Verify::IssuerAndName(roots.unwrap_or(Roots::Public)))
        }
        (Some(SslMode::VerifyCa), Some(roots)) => (Use::Always, Verify::Issuer(roots)),
        (Some(SslMode::Unverified(when)), roots) => {
            (when, roots.map_or(Verify::Nothing, Verify::Issuer))
        }
        (None, roots) => (Use::IfOffered, roots.map_or(Verify::Nothing, Verify::Issuer)),
    };

    let certificate = given.file(&["sslcert", "ssl-cert"], "PGSSLCERT", "postgresql.crt");
    let key = given.file(&["sslkey", "ssl-key"], "PGSSLKEY", "postgresql.key");
    let is_sent =
        given.choice("sslcertmode", "PGSSLCERTMODE", &[("allow", true), ("disable", false)])?;
    let mut tls = Tls::new(verify, certificate.filter(|_| is_sent != Some(false)), key);
    tls.protocol = Some(b"postgresql");
    tls.sends_name =
        given.choice("sslsni", "PGSSLSNI", &[("0", false), ("1", true)])?.unwrap_or(true);

    let versions = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];
    let least = given.choice("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION", &versions)?;
    let most =
        given.choice("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION", &versions[2..])?;
    let allowed = least.unwrap_or(0)..=most.unwrap_or(3);
    let known = [(3, &TLS13), (2, &TLS12)].into_iter();
    tls.versions =
        known.filter(|(minor, _)| allowed.contains(minor)).map(|(_, known)| known).collect();
    Ok((encryption, tls))
}
