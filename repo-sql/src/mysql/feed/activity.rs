//! What has been done to a running server that its log does not tell.

use nearcopy_core::Result;

use crate::connection::Lease;
use crate::mysql::dialect::MySqlDialect;

/// Each server has some of these names.
const COUNTERS: &str = "
    SHOW GLOBAL STATUS WHERE variable_name IN ('Com_reset', 'Slaves_running',
        'Com_start_slave', 'Com_start_all_slaves', 'Com_slave_start', 'Com_replica_start');
    SELECT 'server', concat_ws(' ', @@server_id, @@hostname, @@port)";
/// The place of `Slave_SQL_Running` in a replica's status.
const IS_APPLYING: usize = 11;

#[derive(Default)]
pub(super) struct Activity {
    /// Differs if another server answers, or if its log may have been reset. A reset leaves those
    /// who read the log waiting, and can be followed by a log of the very same length.
    pub(super) log: String,
    /// How often replication was started, since the server was.
    pub(super) replica_starts: u64,
    /// Whether it applies another server's changes.
    pub(super) is_replica: bool,
}

impl Activity {
    pub(super) async fn read(lease: &mut Lease, dialect: &MySqlDialect) -> Result<Self> {
        let mut activity = Self::default();
        for cells in lease.query(COUNTERS).await? {
            match cells.text(0).as_str() {
                "Com_reset" | "server" => activity.log += &format!("{} ", cells.text(1)),
                "Slaves_running" => activity.is_replica = cells.required::<u64>(1)? > 0,
                _ => activity.replica_starts += cells.required::<u64>(1)?,
            }
        }

        if !dialect.is_mariadb() {
            let show = if dialect.has_only_new_terms() {
                "SHOW REPLICA STATUS"
            } else {
                "SHOW SLAVE STATUS"
            };
            let channels = lease.query(show).await?;
            activity.is_replica = channels.iter().any(|channel| channel.text(IS_APPLYING) != "No");
        }
        Ok(activity)
    }
}
