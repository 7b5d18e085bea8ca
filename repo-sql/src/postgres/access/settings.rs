//! What a URL, the `PG*` variables and the files in `~/.postgresql` mean to libpq.

use std::path::PathBuf;

use nearcopy_core::{Error, Result};
use sqlx::postgres::PgConnectOptions;

use super::encryption::{Use, tls};
use super::given::Given;
use crate::network::{Address, ServerUrl, Tls, host_list};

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
