//! The commands and their flags.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use nearcopy_config::Config;
use nearcopy_core::Result;

/// A durable, indexed copy of SQL tables next to your application.
#[derive(Parser)]
#[command(
    name = "nearcopy",
    version,
    after_help = "Examples:
  nearcopy demo
  nearcopy serve --master postgres://app@localhost/shop
  nearcopy verify

Flags beat NEARCOPY_* variables, which beat nearcopy.toml.
Exit 0 is success, 1 is drift or a failed check, and 2 is any other error."
)]
pub(super) struct Arguments {
    #[command(subcommand)]
    pub(super) command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a SQLite shop, serve it, and print things to try
    #[command(after_help = "Example:\n  nearcopy demo --listen 127.0.0.1:8080")]
    Demo(Demo),
    /// Copy a master's tables and serve them over HTTP, and to PostgreSQL's clients
    #[command(after_help = "Examples:
  nearcopy serve --master postgres://app@localhost/shop --follow --pg-listen 127.0.0.1:6432
  nearcopy serve --master sqlite:shop.db
  nearcopy serve --master mysql://app@localhost/shop --table 'order*' --follow
  nearcopy serve --master postgres://app@localhost/shop --fleet nats://localhost:4222")]
    Serve(Settings),
    /// Write a commented nearcopy.toml from the master's schema
    #[command(after_help = "Example:\n  nearcopy init --master postgres://app@localhost/shop")]
    Init {
        #[command(flatten)]
        settings: Settings,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Check the config, the connection, the grants, what following needs, and the broker
    #[command(
        after_help = "Example:\n  nearcopy check --master postgres://app@localhost/shop --follow"
    )]
    Check {
        #[command(flatten)]
        settings: Settings,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show how the master, the feed and each table are doing
    #[command(after_help = "Example:\n  nearcopy status --url http://127.0.0.1:7070 --json")]
    Status(Remote),
    /// List what the PostgreSQL front has answered or passed on, and why
    #[command(after_help = "Example:\n  nearcopy statements --url http://127.0.0.1:7070")]
    Statements(Remote),
    /// Read rows from a running sidecar
    #[command(after_help = "Examples:
  nearcopy query product 'price_cents < ?' 1000 --order -price_cents --limit 5
  nearcopy query purchase 'customer.city = ?' Oslo --explain")]
    Query(Query),
    /// Compute counts, sums, extremes and means on a running sidecar
    #[command(
        after_help = "Example:\n  nearcopy aggregate purchase --group customer.city --value orders=count --value 'items=sum(quantity)'"
    )]
    Aggregate(Aggregate),
    /// Insert a row, or all of a list or none
    #[command(after_help = r#"Example:
  nearcopy insert product '[{"name": "Tin cup", "price_cents": 300}]'"#)]
    Insert(Insert),
    /// Insert a row, or change the columns given if it exists
    #[command(after_help = r#"Example:
  nearcopy upsert product 7 --set '{"name": "Tin cup", "price_cents": 300}'"#)]
    Upsert(Upsert),
    /// Change the rows that pass a filter
    #[command(after_help = r#"Example:
  nearcopy update product 'stock < ?' 5 --set '{"stock": {"$add": 10}}'"#)]
    Update(Update),
    /// Run several writes, all or none
    #[command(after_help = r#"Example:
  nearcopy transact '[{"op": "delete", "table": "purchase", "key": [1]}]'"#)]
    Transact(Transact),
    /// Compare tables with the master, and repair them
    #[command(
        after_help = "Example:\n  nearcopy resync product --filter 'id < ?' --param 100 --speed 0.5"
    )]
    Resync(Resync),
    /// Compare tables with the master and repair nothing; exit 1 on drift
    #[command(after_help = "Example:\n  nearcopy verify product customer --full")]
    Verify(Resync),
    /// Remove all that --follow or --fleet created on the master and the broker
    #[command(after_help = "Stop the sidecar first, and give the same master and data directory.
For a fleet, stop every member, and give the same master and fleet.

Example:\n  nearcopy detach --master postgres://app@localhost/shop")]
    Detach(Settings),
    /// Copy a running sidecar's store to a new directory, which can then be used as --data
    #[command(after_help = "Example:\n  nearcopy backup /var/backups/nearcopy-monday")]
    Backup {
        /// A new or empty directory on the sidecar's host
        directory: PathBuf,
        #[command(flatten)]
        remote: Remote,
    },
    /// Print completions for a shell
    #[command(after_help = "Example:\n  source <(nearcopy completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub(super) struct Demo {
    /// Where the shop and its copy are kept
    #[arg(long, value_name = "DIR", default_value = "nearcopy-demo")]
    pub(super) data: PathBuf,
    /// The address to serve on [default: 127.0.0.1:7070]
    #[arg(long, value_name = "ADDR", env = "NEARCOPY_LISTEN")]
    pub(super) listen: Option<String>,
    /// Change a running demo's shop behind its back, and exit
    #[arg(long)]
    pub(super) backdoor: bool,
}

#[derive(Args)]
pub(super) struct Settings {
    /// The config file [default: nearcopy.toml, if it exists]
    #[arg(long, value_name = "FILE", env = "NEARCOPY_CONFIG")]
    pub(super) config: Option<PathBuf>,
    /// postgres://, mysql://, mariadb:// or sqlite:PATH
    #[arg(long, value_name = "URL")]
    master: Option<String>,
    /// The data directory [default: nearcopy-data]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// HOST:PORT or unix:PATH [default: 127.0.0.1:7070]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Serve PostgreSQL's own clients at HOST:PORT or unix:PATH; it needs --follow or --fleet
    #[arg(long, value_name = "ADDR")]
    pg_listen: Vec<String>,
    /// A table to copy, or a pattern with * and ? [default: all]
    #[arg(long, value_name = "NAME")]
    table: Vec<String>,
    /// The version column of each table that has one of this name
    #[arg(long, value_name = "NAME")]
    version_column: Option<String>,
    /// Follow the master's log
    #[arg(long)]
    follow: bool,
    /// Join a fleet, which shares one follower: nats://a:4222,b:4222
    #[arg(long, value_name = "URL")]
    fleet: Option<String>,
    /// The fleet's name [default: default]
    #[arg(long, value_name = "NAME")]
    fleet_name: Option<String>,
    /// The time between resyncs, or never [default: 5m]
    #[arg(long, value_name = "TIME")]
    resync_every: Option<String>,
    /// text or json [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<String>,
    /// Log each HTTP request, without its values
    #[arg(long)]
    request_log: bool,
}

impl Settings {
    pub(super) fn load(&self) -> Result<Config> {
        self.over(Config::load(self.config.as_deref())?)
    }

    pub(super) fn over(&self, mut config: Config) -> Result<Config> {
        let Self { master, listen, version_column, resync_every, log_format, .. } = self;
        for (key, value) in [
            ("master", master),
            ("listen", listen),
            ("version_column", version_column),
            ("fleet", &self.fleet),
            ("fleet_name", &self.fleet_name),
            ("resync_every", resync_every),
            ("log_format", log_format),
        ] {
            if let Some(value) = value {
                config
                    .set(key, value)
                    .map_err(|error| error.context(format_args!("--{}", key.replace('_', "-"))))?;
            }
        }
        config.data = self.data.clone().unwrap_or(config.data);
        config.include = if self.table.is_empty() { config.include } else { self.table.clone() };
        if !self.pg_listen.is_empty() {
            config.pg_listen.clone_from(&self.pg_listen);
        }
        config.follow |= self.follow;
        config.request_log |= self.request_log;
        Ok(config)
    }
}

/// How to reach a running sidecar. The token comes from NEARCOPY_TOKEN or the config file.
#[derive(Args)]
pub(super) struct Remote {
    /// The sidecar: http://, https:// or unix:PATH [default: where the config listens]
    #[arg(long, env = "NEARCOPY_URL")]
    pub(super) url: Option<String>,
    /// The config file [default: nearcopy.toml, if it exists]
    #[arg(long, value_name = "FILE", env = "NEARCOPY_CONFIG")]
    pub(super) config: Option<PathBuf>,
    /// A PEM file with a further certificate authority to trust
    #[arg(long, value_name = "FILE", env = "NEARCOPY_CA")]
    pub(super) ca: Option<PathBuf>,
    /// The longest to wait for one answer, such as 30s [default: 2m; for a backup, no limit]
    #[arg(long, value_name = "TIME", env = "NEARCOPY_TIMEOUT", value_parser = timeout)]
    pub(super) timeout: Option<Duration>,
    /// Print JSON
    #[arg(long)]
    pub(super) json: bool,
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().map(Duration::from_secs);
    let time = seconds.or_else(|| humantime::parse_duration(text).ok());
    time.filter(|time| !time.is_zero()).ok_or("give a duration such as 30s or 5m")
}

/// Which rows of a table are meant.
#[derive(Args)]
pub(super) struct Rows {
    /// The table
    pub(super) table: String,
    /// A filter such as 'name = ? | age > ?'
    pub(super) filter: Option<String>,
    /// A value for each ?; put -- before one such as -01:00
    #[arg(value_name = "PARAM", allow_negative_numbers = true)]
    pub(super) params: Vec<String>,
}

#[derive(Args)]
pub(super) struct Query {
    #[command(flatten)]
    pub(super) rows: Rows,
    /// Columns to order by, such as genre,-price
    #[arg(long, value_name = "COLS", allow_hyphen_values = true)]
    pub(super) order: Option<String>,
    /// The columns to show
    #[arg(long, value_name = "COLS")]
    pub(super) select: Option<String>,
    /// The most rows to show [default: 100]
    #[arg(long, value_name = "N")]
    pub(super) limit: Option<u64>,
    /// How many rows to pass over
    #[arg(long, value_name = "N")]
    pub(super) offset: Option<u64>,
    /// Joins whose rows to embed, or one as JSON such as '{"join": "purchases", "limit": 3}'
    #[arg(long, value_name = "JOINS")]
    pub(super) expand: Vec<String>,
    /// Show the plan rather than the rows
    #[arg(long)]
    pub(super) explain: bool,
    #[command(flatten)]
    pub(super) remote: Remote,
}

#[derive(Args)]
pub(super) struct Aggregate {
    #[command(flatten)]
    pub(super) rows: Rows,
    /// The columns to group by
    #[arg(long, value_name = "COLS")]
    pub(super) group: Option<String>,
    /// A value to compute, such as count or most=max(stock) [default: count]
    #[arg(long = "value", value_name = "[NAME=]FUNCTION")]
    pub(super) values: Vec<String>,
    /// Columns of the result to order by [default: the group's]
    #[arg(long, value_name = "COLS", allow_hyphen_values = true)]
    pub(super) order: Option<String>,
    /// The most groups to show
    #[arg(long, value_name = "N")]
    pub(super) limit: Option<u64>,
    /// How many groups to pass over
    #[arg(long, value_name = "N")]
    pub(super) offset: Option<u64>,
    #[command(flatten)]
    pub(super) remote: Remote,
}

/// What every write takes.
#[derive(Args)]
pub(super) struct Writing {
    /// A name for this write, so that repeating the command does not write again
    #[arg(long, value_name = "KEY")]
    pub(super) idempotency_key: Option<String>,
    #[command(flatten)]
    pub(super) remote: Remote,
}

#[derive(Args)]
pub(super) struct Insert {
    /// The table
    pub(super) table: String,
    /// A JSON object or a list of them, or - for standard input
    pub(super) rows: String,
    #[command(flatten)]
    pub(super) writing: Writing,
}

#[derive(Args)]
pub(super) struct Upsert {
    /// The table
    pub(super) table: String,
    /// A value for each column of the key
    #[arg(required = true, allow_negative_numbers = true)]
    pub(super) key: Vec<String>,
    /// The other columns as a JSON object, or - for standard input
    #[arg(long, value_name = "JSON")]
    pub(super) set: String,
    #[command(flatten)]
    pub(super) writing: Writing,
}

#[derive(Args)]
pub(super) struct Update {
    #[command(flatten)]
    pub(super) rows: Rows,
    /// The columns to change as a JSON object, or - for standard input
    #[arg(long, value_name = "JSON")]
    pub(super) set: String,
    /// Change every row, if there is no filter
    #[arg(long)]
    pub(super) all: bool,
    #[command(flatten)]
    pub(super) writing: Writing,
}

#[derive(Args)]
pub(super) struct Transact {
    /// A JSON list of operations, or - for standard input
    pub(super) operations: String,
    #[command(flatten)]
    pub(super) writing: Writing,
}

#[derive(Args)]
pub(super) struct Resync {
    /// The tables [default: all]
    #[arg(value_name = "TABLE")]
    pub(super) tables: Vec<String>,
    /// Only the rows that pass this filter
    #[arg(long)]
    pub(super) filter: Option<String>,
    /// A value for each ?
    #[arg(long = "param", value_name = "VALUE", num_args = 1.., allow_negative_numbers = true)]
    pub(super) params: Vec<String>,
    /// The share of full speed, above 0 and at most 1
    #[arg(long, default_value_t = 1.0)]
    pub(super) speed: f64,
    /// The most rows to read from the master in a second
    #[arg(long, value_name = "N")]
    pub(super) rows_per_second: Option<u32>,
    /// Compare every value, rather than digests
    #[arg(long)]
    pub(super) full: bool,
    #[command(flatten)]
    pub(super) remote: Remote,
}
