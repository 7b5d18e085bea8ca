//! Taking up new tokens, certificates and log levels without a restart.

use std::sync::Arc;

use nearcopy_config::Config;
use nearcopy_core::backend::SETTINGS_LOG;
use nearcopy_core::{Error, Result};

use super::args::Settings;
use super::logging::{Levels, Log, warn};
use super::signals::Hangups;
use crate::net::Certificate;
use crate::service::{Grants, Tokens};

/// The plain settings that a reload changes. `[[tokens]]` change too.
const RELOADED: [&str; 5] = ["token", "tls_cert", "tls_key", "log", "request_log"];

/// What a reload changes in a running sidecar.
pub(super) struct Reloadable<'a> {
    /// That of the start, which holds for all other settings.
    pub(super) config: &'a Config,
    /// See [`Grants::new`].
    pub(super) schema: &'a str,
    pub(super) log: Log,
    pub(super) tokens: Tokens,
    pub(super) certificate: Option<Arc<Certificate>>,
}

impl Reloadable<'_> {
    /// Reads `settings` again at each signal.
    pub(super) async fn follow(&self, settings: &Settings, mut hangups: Hangups) {
        loop {
            hangups.next().await;
            match settings.load().and_then(|config| self.take(&config)) {
                Ok(()) => {
                    tracing::info!(target: SETTINGS_LOG, "reloaded the tokens, the certificate and the log level")
                }
                Err(error) => tracing::error!(target: SETTINGS_LOG, "nothing is reloaded: {error}"),
            }
        }
    }

    /// Takes all of it, or nothing.
    fn take(&self, new: &Config) -> Result<()> {
        let levels = Levels::of(new)?;
        let grants = Grants::new(new, self.schema)?;
        if grants.is_open() && !self.tokens.is_open() {
            return Err(Error::invalid(
                "no token is left, so anyone could do anything; if that is meant, restart",
            ));
        }
        let certificate = Certificate::read(new)?;
        if certificate.is_some() != self.certificate.is_some() {
            return Err(Error::invalid("switching TLS on or off takes a restart"));
        }

        let warnings = levels.warnings.clone();
        self.log.set(levels)?;
        self.tokens.replace(grants);
        self.certificate.iter().zip(certificate).for_each(|(shown, new)| shown.replace(&new));

        warnings.iter().for_each(|warning| warn(warning));
        if std::env::var_os("NEARCOPY_TOKEN").is_some_and(|token| !token.is_empty()) {
            warn("the admin token comes from NEARCOPY_TOKEN, which only a restart reads again");
        }
        let mut changed = new.differences(self.config);
        changed.extend((new.tables != self.config.tables).then_some("tables"));
        for key in changed.iter().filter(|key| !RELOADED.contains(key)) {
            warn(&format!("`{key}` has changed, and that takes a restart"));
        }
        Ok(())
    }
}
