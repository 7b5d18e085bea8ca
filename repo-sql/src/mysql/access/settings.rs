//! What a URL's options mean to the `mariadb` and `mysql` clients.

use std::path::PathBuf;

use nearcopy_core::{Error, Result};

use crate::network::{Address, Roots, ServerUrl, Tls, Verify, host_list};

const DEFAULT_PORT: u16 = 3306;
const WITHOUT_EFFECT: [&str; 3] =
    ["connect_timeout", "connect-timeout", "statement-cache-capacity"];
/// Each would change the values that are copied, unless it has the value beside it.
const OVERRULED: [(&str, &str); 5] = [
    ("charset", "utf8mb4"),
    ("default-character-set", "utf8mb4"),
    ("collation", ""),
    ("timezone", "+00:00"),
    ("time-zone", "+00:00"),
];

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum SslMode {
    Disabled,
    Preferred,
    Required,
    VerifyCa,
    VerifyIdentity,
}

pub(super) struct Settings {
    pub(super) user: String,
    pub(super) password: Option<String>,
    pub(super) database: Option<String>,
    pub(super) ssl_mode: SslMode,
    pub(super) tls: Tls,
    /// The name that the certificate must have, in place of the host's.
    pub(super) tls_name: Option<String>,
}

impl Settings {
    /// Takes from `url` all that it understands.
    pub(super) fn take(url: &mut ServerUrl) -> Result<(Self, Vec<Address>)> {
        url.take(&WITHOUT_EFFECT);
        for (name, ours) in OVERRULED {
            if url.take(&[name]).is_some_and(|value| value != ours) {
                url.overrule(name);
            }
        }

        let mut file = |name: &str| {
            let names = ["ssl", "ssl-", "ssl_"].map(|prefix| format!("{prefix}{name}"));
            url.take(&names.each_ref().map(String::as_str)).map(PathBuf::from)
        };
        let (roots, certificate, key) = (file("ca").map(Roots::File), file("cert"), file("key"));
        let ssl_mode = ssl_mode(url, roots.is_some() || certificate.is_some())?;
        let verify = match (ssl_mode, roots) {
            (SslMode::VerifyIdentity, roots) => {
                Verify::IssuerAndName(roots.unwrap_or(Roots::Public))
            }
            (SslMode::VerifyCa, None) => {
                return Err(Error::invalid("ssl-mode=verify_ca needs ssl-ca"));
            }
            (_, roots) => roots.map_or(Verify::Nothing, Verify::Issuer),
        };

        let settings = Self {
            user: url.take(&["user"]).unwrap_or_else(|| "root".into()),
            password: url.take(&["password"]),
            database: url.take(&["dbname", "database"]),
            ssl_mode,
            tls: Tls::new(verify, certificate, key),
            tls_name: url.take(&["tls-sni-servername"]),
        };
        Ok((settings, addresses(url)?))
    }
}

/// `has_files` tells whether the URL names certificates, which would be of no use without TLS.
fn ssl_mode(url: &mut ServerUrl, has_files: bool) -> Result<SslMode> {
    let named = url.take(&["ssl-mode", "sslmode", "ssl_mode"]).map(|mode| mode.to_lowercase());
    let named = match named.map(|mode| mode.replace('-', "_")).as_deref() {
        None => None,
        Some("disabled") => Some(SslMode::Disabled),
        Some("preferred") => Some(SslMode::Preferred),
        Some("required") => Some(SslMode::Required),
        Some("verify_ca") => Some(SslMode::VerifyCa),
        Some("verify_identity") => Some(SslMode::VerifyIdentity),
        Some(_) => {
            let modes = "disabled, preferred, required, verify_ca, verify_identity";
            return Err(Error::invalid(format!(
                "ssl-mode of the master URL must be one of: {modes}"
            )));
        }
    };

    let switched = switch(url, &["ssl"])?;
    let verifies = switch(url, &["ssl-verify-server-cert", "ssl_verify_server_cert"])?;
    Ok(match (named, switched) {
        _ if verifies == Some(true) => SslMode::VerifyIdentity,
        (Some(named), Some(true)) if named < SslMode::Required => SslMode::Required,
        (Some(named), _) => named,
        (None, Some(false)) => SslMode::Disabled,
        (None, None) if !has_files => SslMode::Preferred,
        (None, _) => SslMode::Required,
    })
}

fn switch(url: &mut ServerUrl, names: &[&str]) -> Result<Option<bool>> {
    match url.take(names).map(|value| value.to_lowercase()).as_deref() {
        None => Ok(None),
        Some("" | "1" | "true" | "on") => Ok(Some(true)),
        Some("0" | "false" | "off") => Ok(Some(false)),
        Some(_) => {
            Err(Error::invalid(format!("{} of the master URL must be true or false", names[0])))
        }
    }
}

fn addresses(url: &mut ServerUrl) -> Result<Vec<Address>> {
    let [hosts, ports] = ["host", "port"].map(|name| url.take(&[name]).unwrap_or_default());
    if let Some(socket) = url.take(&["socket", "unix_socket"]) {
        return Ok(vec![Address::Socket(socket.into())]);
    }

    let address = |(host, port): (String, u16)| match host.as_str() {
        "" => Address::Tcp { name: "localhost".into(), host: "localhost".into(), port },
        _ if host.starts_with('/') => Address::Socket(host.into()),
        _ => Address::Tcp { name: host.clone(), host, port },
    };
    Ok(host_list(&hosts, &ports, DEFAULT_PORT)?.into_iter().map(address).collect())
}
