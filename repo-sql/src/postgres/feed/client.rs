//! The replication connection, with the same login and TLS as the others.

use std::time::Duration;

use nearcopy_core::capability::Position;
use nearcopy_core::{Error, Result};
use pgwire_replication::{Lsn, ReplicationClient, ReplicationConfig};

use super::read_ahead::CLIENT_QUEUE;
use crate::connection::{Lease, within};
use crate::error::unavailable;
use crate::network::{Pace, Relay};
use crate::postgres::access::{Endpoint, Login, Protocol};
use crate::postgres::connection::STAY_WHILE_IDLE;
use crate::postgres::text::PRINTING;

const START_TIMEOUT: Duration = Duration::from_secs(10);
/// What two connections must agree on, for the rows of one to be like those of the other.
const LIKENESS: &str = "
    SELECT concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()), current_database(),
        current_setting('IntervalStyle'), current_setting('lc_monetary'))";

/// A WAL sender that waits for its orders.
pub(super) struct Sender {
    login: Login,
    pace: Pace,
    pub(super) process: String,
}

impl Sender {
    /// Logs in for replication, on the database that `lease` is connected to.
    pub(super) async fn start(endpoint: &Endpoint, lease: &mut Lease) -> Result<Self> {
        let expected = lease.one(LIKENESS).await?.text(0);
        let is_pooled = lease.connection()?.session().is_none();
        let hint = |error: Error| match is_pooled {
            true => error.context("behind a pooler, feed_url must lead straight to the master"),
            false => error,
        };

        within(START_TIMEOUT, async {
            let (mut reached, _) = endpoint.reach(Protocol::Replication).await.map_err(hint)?;
            let settings = PRINTING.map(|setting| format!("SET {setting}; ")).concat();
            if reached.login.ask(&format!("{settings}{STAY_WHILE_IDLE}; {LIKENESS}")).await? != expected {
                return Err(Error::invalid(
                    "the feed reaches another server or database than the master URL, or prints values differently",
                ));
            }
            let pace = Pace::of_log(reached.address);
            Ok(Self { login: reached.login, pace, process: reached.process })
        })
        .await
    }

    pub(super) async fn dismiss(self) -> Result<()> {
        self.login.close().await
    }

    /// Waits until the server streams the log from `start`.
    pub(super) async fn stream(
        self,
        slot: &str,
        publication: String,
        start: Position,
    ) -> Result<ReplicationClient> {
        let relay = Relay::open().await?;
        let config = ReplicationConfig::new(Relay::HOST, "", &relay.secret, "", slot, publication)
            .with_port(relay.port)
            .with_start_lsn(Lsn(start.0))
            .with_status_interval(Duration::from_secs(1))
            .with_wakeup_interval(Duration::from_secs(1))
            .with_buffer_size(CLIENT_QUEUE);

        let started = async {
            let mut client = ReplicationClient::connect(config).await.map_err(unavailable)?;
            client.wait_started().await.map_err(unavailable)?;
            Ok(client)
        };
        let both = async { futures::try_join!(self.login.hand_over(&relay, self.pace), started) };
        within(START_TIMEOUT, both).await.map(|((), client)| client)
    }
}
