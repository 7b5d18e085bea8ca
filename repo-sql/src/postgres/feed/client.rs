//! The replication connection, with the same address, login and TLS as the others.

use std::time::Duration;

use nearcopy_core::Result;
use nearcopy_core::capability::Position;
use pgwire_replication::{Lsn, ReplicationClient, ReplicationConfig, SslMode};
use sqlx::postgres::PgSslMode;

use super::read_ahead::CLIENT_QUEUE;
use crate::connection::within;
use crate::error::unavailable;
use crate::options::parameter;
use crate::postgres::connection::Endpoint;

const START_TIMEOUT: Duration = Duration::from_secs(10);

/// Connects, and waits until the server streams the log from `start`.
pub(super) async fn connect(
    endpoint: &Endpoint,
    slot: &str,
    publication: String,
    start: Position,
) -> Result<ReplicationClient> {
    let config = config(endpoint, slot, publication, start);
    within(START_TIMEOUT, async {
        let mut client = ReplicationClient::connect(config).await.map_err(unavailable)?;
        client.wait_started().await.map_err(unavailable)?;
        Ok(client)
    })
    .await
}

fn config(
    endpoint: &Endpoint,
    slot: &str,
    publication: String,
    start: Position,
) -> ReplicationConfig {
    let Endpoint { options, url, password, .. } = endpoint;
    let host = options
        .get_socket()
        .map_or(options.get_host().trim_matches(['[', ']']).to_owned(), |path| {
            path.display().to_string()
        });
    let (user, password) = (options.get_username(), password.clone().unwrap_or_default());
    let database = options.get_database().unwrap_or(user);

    // Values must be printed just as they are on the other connections.
    let settings = "-c TimeZone=UTC -c DateStyle=ISO,MDY -c extra_float_digits=2 -c bytea_output=hex -c client_encoding=UTF8";
    let mut config = ReplicationConfig::new(host, user, password, database, slot, publication)
        .with_port(options.get_port())
        .with_start_lsn(Lsn(start.0))
        .with_status_interval(Duration::from_secs(1))
        .with_wakeup_interval(Duration::from_secs(1))
        .with_buffer_size(CLIENT_QUEUE)
        .with_application_name("nearcopy")
        .with_options(format!("{} {settings}", options.get_options().unwrap_or_default()));

    config.tls.mode = match options.get_ssl_mode() {
        _ if config.is_unix_socket() => SslMode::Disable,
        PgSslMode::Disable | PgSslMode::Allow => SslMode::Disable,
        PgSslMode::Prefer => SslMode::Prefer,
        PgSslMode::Require => SslMode::Require,
        PgSslMode::VerifyCa => SslMode::VerifyCa,
        PgSslMode::VerifyFull => SslMode::VerifyFull,
    };
    let path = |names: &[&str], variable| {
        parameter(url, names).or_else(|| std::env::var(variable).ok()).map(Into::into)
    };
    config.tls.ca_pem_path = path(&["sslrootcert", "ssl-root-cert", "ssl-ca"], "PGSSLROOTCERT");
    config.tls.client_cert_pem_path = path(&["sslcert", "ssl-cert"], "PGSSLCERT");
    config.tls.client_key_pem_path = path(&["sslkey", "ssl-key"], "PGSSLKEY");
    config
}
