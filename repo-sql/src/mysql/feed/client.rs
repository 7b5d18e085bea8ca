//! The replication connection, with the same address, login and TLS as the others.

use mysql_async::prelude::Queryable;
use mysql_async::{BinlogStream, BinlogStreamRequest, ClientIdentity, Conn, OptsBuilder, SslOpts};
use nearcopy_core::capability::Position;
use sqlx::mysql::MySqlSslMode;

use super::position::offset;
use crate::mysql::connection::Endpoint;
use crate::options::parameter;

/// Connects, and asks for the log from `start`, which is in `file`.
pub(super) async fn connect(
    endpoint: &Endpoint,
    server_id: u32,
    file: &str,
    start: Position,
    encrypted: bool,
) -> mysql_async::Result<BinlogStream> {
    let Endpoint { options, url, password, .. } = endpoint;
    let path =
        |names: &[&str]| parameter(url, names).map(|path| std::path::PathBuf::from(path).into());
    let identity = path(&["sslcert", "ssl-cert"])
        .zip(path(&["sslkey", "ssl-key"]))
        .map(|(cert, key)| ClientIdentity::new(cert, key));
    let tls = SslOpts::default()
        .with_root_certs(path(&["sslca", "ssl-ca"]).into_iter().collect())
        .with_client_identity(identity)
        .with_danger_accept_invalid_certs(!matches!(
            options.get_ssl_mode(),
            MySqlSslMode::VerifyCa | MySqlSslMode::VerifyIdentity
        ))
        .with_danger_skip_domain_validation(!matches!(
            options.get_ssl_mode(),
            MySqlSslMode::VerifyIdentity
        ));

    let settings = OptsBuilder::default()
        .ip_or_hostname(options.get_host().trim_matches(['[', ']']))
        .tcp_port(options.get_port())
        .socket(options.get_socket().map(|path| path.display().to_string()))
        .prefer_socket(false)
        .max_allowed_packet(Some(1 << 30))
        .user(Some(options.get_username()))
        .pass(password.clone())
        .ssl_opts(encrypted.then_some(tls));
    let mut connection = Conn::new(settings).await?;
    connection
        .query_drop("SET @mariadb_slave_capability = 4, @master_heartbeat_period = 1000000000")
        .await?;

    let request =
        BinlogStreamRequest::new(server_id).with_filename(file.as_bytes()).with_pos(offset(start));
    connection.get_binlog_stream(request).await
}
