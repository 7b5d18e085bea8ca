//! The replication connection, with the same login and TLS as the others.

use mysql_async::prelude::Queryable;
use mysql_async::{BinlogStream, BinlogStreamRequest, Conn, OptsBuilder};
use nearcopy_core::capability::Position;
use nearcopy_core::{Error, Result};

use super::position::offset;
use crate::connection::Lease;
use crate::error::unavailable;
use crate::mysql::access::{Dial, Endpoint};
use crate::mysql::connection::NEUTRAL;
use crate::network::Address;

/// What differs between two servers.
const LIKENESS: &str = "SELECT concat_ws(' ', @@server_id, @@hostname, @@port, @@datadir)";

/// A connection that can be asked for the log.
pub(super) struct Client(Conn);

impl Client {
    /// Logs in, on the server that `lease` is connected to.
    pub(super) async fn connect(endpoint: &Endpoint, lease: &mut Lease) -> Result<Self> {
        let expected = lease.one(LIKENESS).await?.text(0);
        let (mut connection, _) = endpoint.connect(driver).await?;

        let setup = format!(
            "SET @mariadb_slave_capability = 4, @master_heartbeat_period = 1000000000, {NEUTRAL}"
        );
        connection.query_drop(setup).await.map_err(unavailable)?;
        if connection.query_first(LIKENESS).await.map_err(unavailable)? != Some(expected) {
            return Err(Error::invalid("the feed reaches another server than the master URL"));
        }
        Ok(Self(connection))
    }

    pub(super) async fn dismiss(self) -> Result<()> {
        self.0.disconnect().await.map_err(unavailable)
    }

    /// Asks for the log from `start`, which is in `file`.
    pub(super) async fn stream(
        self,
        server_id: u32,
        file: &str,
        start: Position,
    ) -> Result<BinlogStream> {
        let request = BinlogStreamRequest::new(server_id)
            .with_filename(file.as_bytes())
            .with_pos(offset(start));
        self.0.get_binlog_stream(request).await.map_err(unavailable)
    }
}

async fn driver(Dial { address, user, password }: Dial<'_>) -> Result<Conn> {
    let options = OptsBuilder::default()
        .prefer_socket(false)
        .max_allowed_packet(Some(1 << 30))
        // Otherwise it would ask, before `sql_select_limit` is undone.
        .wait_timeout(Some(28_800))
        .user(Some(user))
        .pass(password);
    let options = match address {
        Address::Tcp { host, port, .. } => options.ip_or_hostname(host).tcp_port(port),
        Address::Socket(path) => options.socket(Some(path.display().to_string())),
    };
    Conn::new(options).await.map_err(unavailable)
}
