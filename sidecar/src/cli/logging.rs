//! The log: which lines are written, and how they look.

use std::io::IsTerminal;

use nearcopy_config::{Config, LogFormat};
use nearcopy_core::backend::SETTINGS_LOG;
use nearcopy_core::{Error, ErrorKind, Result};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Registry, reload};

use crate::http::REQUEST_LOG;

/// The libraries log each retry and each flush.
const QUIET: &str = "fjall=error,lsm_tree=error,sfa=error,sqlx=error,pgwire_replication=off,pg_walstream=off,mysql_async=off,rustls=error,async_nats=off";
/// The other crates that log, which `log` can name too.
const OTHER_TARGETS: [&str; 12] = [
    "nearcopy_cache",
    "nearcopy_config",
    "nearcopy_core",
    "nearcopy_fleet",
    "nearcopy_local",
    "nearcopy_replicator",
    "nearcopy_sidecar",
    "nearcopy_sql",
    "nearcopy_wire",
    "hyper_util",
    "sqlparser",
    "tokio",
];

/// What the `log` setting stands for.
pub(super) struct Levels {
    filter: EnvFilter,
    /// One for each part of it that matches nothing.
    pub(super) warnings: Vec<String>,
}

impl Levels {
    pub(super) fn of(config: &Config) -> Result<Self> {
        // Later directives win, and what none of them names stays at `info`.
        let mut directives = format!("info,{QUIET}");
        let mut warnings = Vec::new();
        for given in config.log.split(',').map(str::trim).filter(|given| !given.is_empty()) {
            let (target, level) = given.rsplit_once('=').unwrap_or(("", given));
            let level = if level.eq_ignore_ascii_case("warning") { "warn" } else { level };
            let directive = match (target, level.parse::<LevelFilter>()) {
                ("", Ok(level)) => level.to_string(),
                (target, Ok(level)) => {
                    let unknown = || format!("`log` names {target:?}, which writes no log");
                    warnings.extend((!is_target(target)).then(unknown));
                    format!("{target}={level}")
                }
                // A target alone asks for all of its lines.
                ("", Err(_)) if is_target(given) => given.to_owned(),
                (_, Err(_)) => {
                    return Err(Error::invalid(format!(
                        "log: {level:?} is no level; use off, error, warn, info, debug or trace"
                    )));
                }
            };
            directives.extend([",", &directive]);
        }
        directives.extend([",", SETTINGS_LOG, "=info"]);
        directives.extend([",", REQUEST_LOG, if config.request_log { "=info" } else { "=off" }]);

        let filter = EnvFilter::try_new(directives).map_err(|error| {
            Error::invalid(format!("log must be a level such as debug: {error}"))
        })?;
        Ok(Self { filter, warnings })
    }
}

fn is_target(target: &str) -> bool {
    let name = target.split([':', '[']).next().unwrap_or(target);
    let libraries = QUIET.split(',').filter_map(|directive| directive.split('=').next());
    let mut known = libraries.chain(OTHER_TARGETS);
    // A directive matches the targets that begin with it.
    known.any(|known| known == name || known.split('_').next() == Some(name))
        || name.starts_with("sqlx")
        || name.is_empty()
}

/// The process's log.
pub(super) struct Log(reload::Handle<EnvFilter, Registry>);

impl Log {
    pub(super) fn start(levels: Levels, format: LogFormat) -> Self {
        let (filter, handle) = reload::Layer::new(levels.filter);
        let filtered = tracing_subscriber::registry().with(filter);
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(std::io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        match format {
            LogFormat::Json => filtered.with(lines.json().flatten_event(true)).init(),
            _ => filtered.with(lines.with_ansi(std::io::stderr().is_terminal())).init(),
        }
        Self(handle)
    }

    pub(super) fn set(&self, levels: Levels) -> Result<()> {
        self.0.reload(levels.filter).map_err(|error| ErrorKind::Internal.because(error.to_string()))
    }
}

/// Logs a warning about a setting, whatever the level is.
pub(super) fn warn(warning: &str) {
    tracing::warn!(target: SETTINGS_LOG, "{warning}");
}

/// All that is set and has no effect.
pub(super) fn warnings(config: &Config, levels: &Levels) -> Vec<String> {
    [nearcopy_config::unused_variables(), config.unused_settings(), levels.warnings.clone()]
        .concat()
}
