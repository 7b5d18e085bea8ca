//! What a URL, the `PG*` variables and the files in `~/.postgresql` mean to libpq.

use std::path::PathBuf;

use nearcopy_core::{Error, Result};
use rustls::version::{TLS12, TLS13};
use sqlx::postgres::PgConnectOptions;

use crate::network::{Address, Roots, ServerUrl, Tls, Verify, host_list};

const DEFAULT_PORT: u16 = 5432;
/// Options of libpq and sqlx that tune what nearcopy sees to itself.
const WITHOUT_EFFECT: [&str; 12] = [
    "connect_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_count",
    "tcp_user_timeout",
    "sslcompression",
    "krbsrvname",
    "gsslib",
    "gssdelegation",
    "load_balance_hosts",
    "statement-cache-capacity",
];
/// Options that ask for a check which is not made here, or that decide where to connect.
const UNSUPPORTED: [(&str, &str); 6] = [
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslpassword", ""),
    ("requirepeer", "PGREQUIREPEER"),
    ("require_auth", "PGREQUIREAUTH"),
    ("service", ""),
];
/// The server's settings that decide how values print, but for the time zone, which writes see.
const PRINTING: [&str; 6] = [
    "client_encoding",
    "datestyle",
    "intervalstyle",
    "lc_monetary",
    "bytea_output",
    "extra_float_digits",
];

/// Whether to use something that a server may not offer.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Use {
    Never,
    IfRefusedWithout,
    IfOffered,
    Always,
}

/// The kind of server that `target_session_attrs` asks for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Target {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

pub(super) struct Settings {
    pub(super) user: String,
    pub(super) password: Option<String>,
    pub(super) password_file: Option<PathBuf>,
    pub(super) database: String,
    pub(super) application: String,
    /// The command line for the server process.
    pub(super) options: String,
    pub(super) target: Target,
    pub(super) encryption: Use,
    pub(super) tls: Tls,
    /// Whether TLS begins without asking, which a server knows from version 17.
    pub(super) is_tls_direct: bool,
    pub(super) channel_binding: Use,
}

/// A URL's options, with the environment behind them.
struct Given<'a>(&'a mut ServerUrl);

impl Given<'_> {
    fn get(&mut self, names: &[&str], variable: &str) -> Option<String> {
        let value = self.0.take(names).or_else(|| std::env::var(variable).ok());
        value.filter(|value| !value.is_empty())
    }

    /// The meaning of an option that has one of a few values.
    fn choice<T: Copy>(
        &mut self,
        name: &str,
        variable: &str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>> {
        let Some(value) = self.get(&[name], variable) else { return Ok(None) };
        let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(&value));
        chosen.map(|(_, meaning)| Some(*meaning)).ok_or_else(|| {
            let words = Vec::from_iter(choices.iter().map(|(word, _)| *word));
            Error::invalid(format!("{name} of the master URL must be one of: {}", words.join(", ")))
        })
    }

    /// A file that is named, or else the one of this name in `~/.postgresql`, if it is there.
    fn file(&mut self, names: &[&str], variable: &str, default: &str) -> Option<PathBuf> {
        let default = || Some(std::env::home_dir()?.join(".postgresql").join(default));
        self.get(names, variable).map(Into::into).or_else(|| default().filter(|file| file.exists()))
    }
}

impl Settings {
    /// Takes from `url` all that it understands.
    pub(super) fn take(url: &mut ServerUrl) -> Result<(Self, Vec<Address>)> {
        url.take(&WITHOUT_EFFECT);
        if url.take(&["client_encoding"]).is_some_and(|name| !name.to_lowercase().contains("utf")) {
            url.overrule("client_encoding");
        }

        let mut given = Given(url);
        for (name, variable) in UNSUPPORTED {
            if given.get(&[name], variable).is_some() {
                return Err(Error::invalid(format!("libpq's option {name} is not supported")));
            }
        }
        given.choice("gssencmode", "PGGSSENCMODE", &[("disable", ()), ("prefer", ())])?;

        // It knows the user of this process, and where a local server has its socket.
        let defaults = PgConnectOptions::new_without_pgpass();
        let addresses = addresses(&mut given, defaults.get_host())?;
        let user = given.get(&["user"], "PGUSER").unwrap_or_else(|| defaults.get_username().into());
        let fallback = given.0.take(&["fallback_application_name"]);
        let application = given.get(&["application_name"], "PGAPPNAME").or(fallback);
        let password_file = given.get(&["passfile"], "PGPASSFILE").map(PathBuf::from);
        let (encryption, tls) = tls(&mut given)?;

        let targets = [
            ("any", Target::Any),
            ("read-write", Target::ReadWrite),
            ("read-only", Target::ReadOnly),
            ("primary", Target::Primary),
            ("standby", Target::Standby),
            ("prefer-standby", Target::PreferStandby),
        ];
        let target = given.choice("target_session_attrs", "PGTARGETSESSIONATTRS", &targets)?;
        let bindings =
            [("disable", Use::Never), ("prefer", Use::IfOffered), ("require", Use::Always)];
        let channel_binding = given.choice("channel_binding", "PGCHANNELBINDING", &bindings)?;
        let negotiations = [("postgres", false), ("direct", true)];
        let is_tls_direct = given.choice("sslnegotiation", "PGSSLNEGOTIATION", &negotiations)?;

        let settings = Self {
            password: given.get(&["password"], "PGPASSWORD"),
            password_file: password_file.or_else(|| Some(std::env::home_dir()?.join(".pgpass"))),
            database: given.get(&["dbname"], "PGDATABASE").unwrap_or_else(|| user.clone()),
            user,
            application: application.unwrap_or_else(|| "nearcopy".into()),
            options: server_options(&mut given),
            target: target.unwrap_or(Target::Any),
            encryption,
            tls,
            is_tls_direct: is_tls_direct.unwrap_or(false),
            channel_binding: channel_binding.unwrap_or(Use::IfOffered),
        };
        if settings.is_tls_direct && settings.encryption != Use::Always {
            return Err(Error::invalid("sslnegotiation=direct needs sslmode=require or stricter"));
        }
        Ok((settings, addresses))
    }
}

fn addresses(given: &mut Given<'_>, default_host: &str) -> Result<Vec<Address>> {
    let numeric = given.get(&["hostaddr"], "PGHOSTADDR");
    let names = given.get(&["host"], "PGHOST").or(numeric.clone()).unwrap_or_default();
    let ports = given.get(&["port"], "PGPORT").unwrap_or_default();
    let hosts = host_list(&names, &ports, DEFAULT_PORT)?;

    let numeric = numeric.unwrap_or_else(|| ",".repeat(hosts.len() - 1));
    if numeric.split(',').count() != hosts.len() {
        return Err(Error::invalid("the master URL must have one hostaddr for each host"));
    }

    let address = |((name, port), numeric): ((String, u16), &str)| {
        let name = if name.is_empty() { default_host.to_owned() } else { name };
        match (name.starts_with('/'), numeric) {
            (true, "") => Address::Socket(format!("{name}/.s.PGSQL.{port}").into()),
            (false, "") => Address::Tcp { host: name.clone(), name, port },
            (true, _) => Address::Tcp { name: numeric.into(), host: numeric.into(), port },
            (false, _) => Address::Tcp { name, host: numeric.into(), port },
        }
    };
    Ok(hosts.into_iter().zip(numeric.split(',')).map(address).collect())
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

fn tls(given: &mut Given<'_>) -> Result<(Use, Tls)> {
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

/// `options`, without the settings that would change how values print.
fn server_options(given: &mut Given<'_>) -> String {
    // Some programs write a space in a URL as `+`.
    let text = given
        .get(&["options"], "PGOPTIONS")
        .unwrap_or_default()
        .replace("-c+", "-c ")
        .replace("+-", " -");
    let mut words = split_words(&text);
    for (name, value) in given.0.take_indexed("options") {
        words.push(format!("--{name}={}", value.replace('\\', "\\\\").replace(' ', "\\ ")));
    }

    let mut kept = Vec::new();
    let mut words = words.into_iter();
    while let Some(word) = words.next() {
        let word =
            if word == "-c" { format!("-c {}", words.next().unwrap_or_default()) } else { word };
        let setting = word.strip_prefix("--").or(word.strip_prefix("-c")).unwrap_or_default();
        let name = setting.split('=').next().unwrap_or_default().trim();
        match PRINTING.contains(&name.to_lowercase().replace('-', "_").as_str()) {
            true => given.0.overrule(name),
            false => kept.push(word),
        }
    }
    kept.join(" ")
}

/// Splits at the spaces that no backslash escapes, and keeps the backslashes.
fn split_words(text: &str) -> Vec<String> {
    let mut is_escaped = false;
    let words = text.split(|letter: char| {
        let splits = letter.is_whitespace() && !is_escaped;
        is_escaped = letter == '\\' && !is_escaped;
        splits
    });
    words.filter(|word| !word.is_empty()).map(str::to_owned).collect()
}
