//! Settings that have been given, and would have no effect.

use std::ffi::OsString;

use nearcopy_core::backend::nearest;

use crate::{ByteSize, Config};

const PREFIX: &str = "NEARCOPY_";
/// The variables that stand for a flag, and for no key.
const OF_FLAGS: [&str; 5] = ["table", "config", "url", "ca", "timeout"];

/// A warning for each variable of this process that looks like nearcopy's, and that nothing reads.
pub fn unused_variables() -> Vec<String> {
    let mut warnings = Vec::from_iter(std::env::vars_os().filter_map(warning_for));
    warnings.sort();
    warnings
}

fn warning_for((name, value): (OsString, OsString)) -> Option<String> {
    let name = name.to_string_lossy();
    let key = name.to_uppercase().strip_prefix(PREFIX)?.to_lowercase();
    let variable = |key: &str| format!("{PREFIX}{}", key.to_uppercase());
    let mut known = Config::KEYS.iter().copied().chain(OF_FLAGS);

    if known.clone().any(|known| variable(known) == name) {
        return value.is_empty().then(|| format!("{name} is empty, and so is ignored"));
    }
    let meant = nearest(&key, &mut known).map(|key| format!("; did you mean {}?", variable(key)));
    Some(format!("{name} is no setting, and is ignored{}", meant.unwrap_or_default()))
}

impl Config {
    /// A warning for each setting that the others leave without effect.
    pub fn unused_settings(&self) -> Vec<String> {
        let scheme = self.master_url().unwrap_or_default().trim().to_lowercase();
        let (is_sqlite, is_postgres) =
            (scheme.starts_with("sqlite"), scheme.starts_with("postgres"));
        let follows = self.follow || self.fleet.is_some();
        let has_tokens = self.token.is_some() || !self.tokens.is_empty();

        let why_unused = |key: &str| match key {
            "password" | "password_file" if is_sqlite => Some("SQLite has no logins"),
            "password_file" if self.password.is_some() => Some("`password` is set too"),
            "publication" if !is_postgres => Some("only PostgreSQL has publications"),
            "feed_url" | "feed_wait" | "slot" | "publication" | "audit_rows_per_second"
                if !follows =>
            {
                Some("`follow` is off")
            }
            "audit_rows_per_second" if !self.audit => Some("`audit` is off"),
            "watch" if !is_sqlite => Some("only SQLite is watched"),
            "allowed_hosts" if has_tokens => Some("with a token, any host name is taken"),
            "pg_max_stale" | "pg_login_keep" if self.pg_listen.is_empty() => {
                Some("`pg_listen` is not set")
            }
            _ if self.fleet.is_none() && (key == "relay" || key.starts_with("fleet_")) => {
                Some("`fleet` is not set")
            }
            "memory" if self.memory < ByteSize::mib(16) => Some("16 MiB is the least that is used"),
            _ => None,
        };
        let warning = |key| Some(format!("`{key}` has no effect: {}", why_unused(key)?));
        self.differences(&Self::default()).into_iter().filter_map(warning).collect()
    }
}
