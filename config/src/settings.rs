//! The settings, and the order in which their sources count.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nearcopy_core::backend::unknown;
use nearcopy_core::{Error, Result, Selection, TableRules, Versioning};

use crate::value::Setting;
use crate::{ByteSize, LogFormat, Secret, Token, text};

/// A setting's value before its type is known.
pub(crate) enum Given<'a> {
    One(&'a str),
    List(Vec<String>),
}

macro_rules! config {
    ($($(#[$doc:meta])+ $name:ident: $ty:ty = $default:expr,)+) => {
        /// All settings. `docs/configuration.md` describes them.
        #[derive(Clone, Debug)]
        #[non_exhaustive]
        pub struct Config {
            $($(#[$doc])+ pub $name: $ty,)+
            /// Settings by table name.
            pub tables: BTreeMap<String, TableRules>,
            /// Tokens with less than all rights.
            pub tokens: Vec<Token>,
            /// How long to wait for the data directory, when it is known to be coming free.
            #[doc(hidden)]
            pub handover: Option<Duration>,
        }

        impl Default for Config {
            fn default() -> Self {
                Self { $($name: $default,)+ tables: BTreeMap::new(), tokens: Vec::new(), handover: None }
            }
        }

        impl Config {
            /// The names of the plain settings.
            pub const KEYS: &[&str] = &[$(stringify!($name)),+];

            /// The names of the plain settings that `other` has another value for.
            pub fn differences(&self, other: &Self) -> Vec<&'static str> {
                let keys = [$((self.$name != other.$name).then_some(stringify!($name))),+];
                keys.into_iter().flatten().collect()
            }

            pub(crate) fn assign(&mut self, key: &str, given: Given<'_>) -> Result<()> {
                let assigned = match (key, given) {
                    $(
                        (stringify!($name), Given::One(text)) => Setting::parse(text).map(|value| self.$name = value),
                        (stringify!($name), Given::List(items)) => Setting::parse_list(items).map(|value| self.$name = value),
                    )+
                    _ => return Err(Error::invalid(unknown("key", key, Self::KEYS.iter().copied().chain(["tables", "tokens"])))),
                };
                assigned.map_err(|expected| Error::invalid(format!("{key} must be {expected}")))
            }
        }
    };
}

config! {
    /// The master's URL.
    master: Option<Secret> = None,
    /// The master's password, in place of one in the URL.
    password: Option<Secret> = None,
    /// A file that holds the master's password.
    password_file: Option<PathBuf> = None,
    /// The most connections to the master for writes. Reads may use three quarters of them.
    connections: usize = 8,
    /// The longest that one statement may take on the master.
    master_timeout: Duration = Duration::from_secs(30),
    /// The data directory.
    data: PathBuf = "nearcopy-data".into(),
    /// The memory for caches and buffers, however many tables there are.
    memory: ByteSize = ByteSize::mib(256),
    /// How many indexes of one table may carry its rows, each on about as much disk as the rows.
    carrying_indexes: u8 = 2,
    /// The tables to copy, as names or patterns; all, if empty.
    include: Vec<String> = Vec::new(),
    /// The tables to leave out.
    exclude: Vec<String> = Vec::new(),
    /// The version column of each table that has one of this name.
    version_column: Option<String> = None,
    /// Who sets version columns.
    version_by: Versioning = Versioning::Nearcopy,
    /// Whether to follow the master's log.
    follow: bool = false,
    /// A URL that leads the feed straight to the master, where `master` is that of a pooler.
    feed_url: Option<Secret> = None,
    /// The name to follow under, in place of one made from the host's name and the data directory.
    slot: Option<String> = None,
    /// A PostgreSQL publication that exists already.
    publication: Option<String> = None,
    /// The NATS servers of the fleet to join. It implies `follow`.
    fleet: Option<Secret> = None,
    /// The fleet's name.
    fleet_name: String = "default".into(),
    /// This member's name, in place of one made from the host's name and the data directory.
    fleet_member: Option<String> = None,
    /// Whether this member may become the fleet's relay.
    relay: bool = true,
    /// A NATS credentials file.
    fleet_credentials: Option<PathBuf> = None,
    /// A PEM file with the authority of the broker's certificate.
    fleet_tls_ca: Option<PathBuf> = None,
    /// A PEM file with a certificate to show the broker.
    fleet_tls_cert: Option<PathBuf> = None,
    /// A PEM file with its key.
    fleet_tls_key: Option<PathBuf> = None,
    /// The most that the fleet's log keeps.
    fleet_log_size: ByteSize = ByteSize::gib(1),
    /// How long it keeps it.
    fleet_log_age: Duration = Duration::from_secs(24 * 3600),
    /// How many of the broker's servers keep the fleet's data, in place of 3 in a cluster.
    fleet_replicas: Option<usize> = None,
    /// The fleet's slot is given up once it holds this much WAL while there is no relay.
    fleet_slot_limit: ByteSize = ByteSize::gib(8),
    /// How long a write or read waits for the change feed.
    feed_wait: Duration = Duration::from_secs(3),
    /// Whether to keep comparing followed tables with the master.
    audit: bool = true,
    /// The most rows that this reads in a second.
    audit_rows_per_second: NonZeroU32 = NonZeroU32::MIN.saturating_add(499),
    /// The time between scheduled resyncs.
    resync_every: Option<Duration> = Some(Duration::from_secs(300)),
    /// Their share of full speed.
    resync_speed: f64 = 0.25,
    /// The most rows that they read in a second.
    resync_rows_per_second: Option<NonZeroU32> = None,
    /// Whether to catch up when a SQLite master says that it has changed.
    watch: bool = true,
    /// The address to serve on, or `unix:` and a path.
    listen: String = "127.0.0.1:7070".into(),
    /// The addresses for PostgreSQL's clients, each as for `listen`.
    pg_listen: Vec<String> = Vec::new(),
    /// While the master is up, a copy that is older than this answers none of those.
    pg_max_stale: Duration = Duration::from_secs(1),
    /// How long after the master has accepted a login it still holds in an outage.
    pg_login_keep: Duration = Duration::from_secs(24 * 3600),
    /// A PEM file with the listener's certificate chain.
    tls_cert: Option<PathBuf> = None,
    /// A PEM file with its key.
    tls_key: Option<PathBuf> = None,
    /// The token with all rights.
    token: Option<Secret> = None,
    /// Host names that requests may carry when there is no token, besides `localhost`.
    allowed_hosts: Vec<String> = Vec::new(),
    /// The longest that a query may work without producing rows.
    query_timeout: Duration = Duration::from_secs(30),
    /// The memory for all requests and replies together.
    request_memory: ByteSize = ByteSize::mib(128),
    /// How long a client may stall while it sends a body or reads a reply.
    client_timeout: Duration = Duration::from_secs(30),
    /// The largest request body.
    max_body: ByteSize = ByteSize::mib(16),
    /// The most operations in a transaction, or reads in a batch.
    max_operations: usize = 1000,
    /// How long an idempotency key is remembered.
    idempotency_keep: Duration = Duration::from_secs(24 * 3600),
    /// The disk space for such keys and their replies.
    idempotency_size: ByteSize = ByteSize::mib(256),
    /// The most client connections.
    max_connections: usize = 2048,
    /// Which log lines are written, such as `debug`.
    log: String = "info".into(),
    /// Whether each HTTP request gets a line, which has none of its values.
    request_log: bool = false,
    /// How log lines look.
    log_format: LogFormat = LogFormat::Text,
}

impl Config {
    /// The file that is read if none is named.
    pub const FILE: &str = "nearcopy.toml";

    /// The default settings, for the master at `url`.
    pub fn new(url: &str, data: impl Into<PathBuf>) -> Self {
        Self { master: Setting::parse(url).ok(), data: data.into(), ..Self::default() }
    }

    /// Reads `file`, or else [`Config::FILE`] if it exists, and then the environment.
    pub fn load(file: Option<&Path>) -> Result<Self> {
        let config = match file.or(Some(Path::new(Self::FILE)).filter(|file| file.exists())) {
            Some(file) => {
                Self::parse(&text::read(file)?).map_err(|error| error.context(file.display()))?
            }
            None => Self::default(),
        };
        config.with_environment()
    }

    /// These settings, with those of the `NEARCOPY_*` variables on top.
    pub fn with_environment(mut self) -> Result<Self> {
        self.overlay(|name| std::env::var_os(name))?;
        Ok(self)
    }

    fn overlay(&mut self, variable: impl Fn(&str) -> Option<std::ffi::OsString>) -> Result<()> {
        // The flag for `include` is `--table`, so its variable may be called that too.
        for (name, key) in
            [("table", "include")].into_iter().chain(Self::KEYS.iter().map(|key| (*key, *key)))
        {
            let name = format!("NEARCOPY_{}", name.to_uppercase());
            if let Some(value) = variable(&name).filter(|value| !value.is_empty()) {
                let text = value.to_str().ok_or_else(|| Error::invalid("it is not UTF-8"));
                text.and_then(|text| self.set(key, text)).map_err(|error| error.context(name))?;
            }
        }
        Ok(())
    }

    /// Sets the plain setting with this name.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        self.assign(key, Given::One(value))
    }

    /// The master's URL.
    pub fn master_url(&self) -> Result<&str> {
        let missing = || {
            Error::invalid(
                "no master is set; give --master URL, NEARCOPY_MASTER, or `master` in nearcopy.toml",
            )
        };
        self.master.as_ref().map(Secret::expose).ok_or_else(missing)
    }

    /// The master's password, if it is given apart from the URL.
    pub fn master_password(&self) -> Result<Option<String>> {
        match (&self.password, &self.password_file) {
            (Some(password), _) => Ok(Some(password.expose().to_owned())),
            (None, Some(file)) => {
                Ok(Some(text::read(file)?.trim_end_matches(['\r', '\n']).to_owned()))
            }
            (None, None) => Ok(None),
        }
    }

    /// The part of the master that is copied.
    pub fn selection(&self) -> Selection {
        let mut selection = Selection::default();
        (selection.include, selection.exclude) = (self.include.clone(), self.exclude.clone());
        (selection.version_column, selection.versioning) =
            (self.version_column.clone(), self.version_by);
        selection.tables = self.tables.clone();
        selection
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_environment_beats_the_file() {
        let mut config =
            Config::parse("listen = 'a:1'\nresync_every = '5 min'\nfollow = true").unwrap();
        assert_eq!(config.resync_every, Some(Duration::from_secs(300)));
        config.overlay(|name| (name == "NEARCOPY_RESYNC_EVERY").then(|| "never".into())).unwrap();
        assert_eq!(
            (config.listen.as_str(), config.resync_every, config.follow),
            ("a:1", None, true)
        );
        let error =
            config.overlay(|name| (name == "NEARCOPY_MEMORY").then(|| "lots".into())).unwrap_err();
        assert!(error.message().starts_with("NEARCOPY_MEMORY: memory must be a size"), "{error}");
    }

    #[test]
    fn files_are_read_as_people_save_them() {
        let directory = tempfile::tempdir().unwrap();
        let text = "include = ['caf\u{e9}']\r\nresync_every = '90s'\r\n";
        let utf16 = |mark: &str| {
            (mark.to_owned() + text).encode_utf16().flat_map(u16::to_le_bytes).collect()
        };
        for bytes in
            [text.into(), format!("\u{feff}{text}").into_bytes(), utf16("\u{feff}"), utf16("")]
        {
            std::fs::write(directory.path().join("a"), bytes).unwrap();
            let config = Config::parse(&text::read(&directory.path().join("a")).unwrap()).unwrap();
            assert_eq!(
                (config.include, config.resync_every),
                (vec!["caf\u{e9}".into()], Some(Duration::from_secs(90)))
            );
        }
        assert!(
            text::decode(b"a = 1\ninclude = ['caf\xe9']")
                .unwrap_err()
                .message()
                .starts_with("line 2: the text is neither")
        );
    }

    #[test]
    fn secrets_are_not_printed() {
        let config =
            Config::parse("master = 'postgres://a:hunter2@b/c'\ntoken = 'hunter2'").unwrap();
        assert!(!format!("{config:?}").contains("hunter2"));
        assert!(!Config::parse("password = \"hunter2").unwrap_err().message().contains("hunter2"));
    }
}
