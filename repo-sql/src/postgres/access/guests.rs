//! Connections for the clients of the PostgreSQL front, with none of nearcopy's own credentials.

use std::time::Duration;

use async_trait::async_trait;
use nearcopy_core::Result;
use nearcopy_core::backend::{Admission, Guest, Prompt};
use tokio::io::AsyncReadExt;

use super::encryption::Use;
use super::endpoint::Endpoint;
use super::login::{Attempt, Caller, Cause, Protocol, startup_parameters};
use super::wire::send;
use crate::connection::within;
use crate::error::unavailable;

const CANCEL_REQUEST: u32 = 80_877_102;
/// The server is starting up, shutting down or recovering from a crash.
const CANNOT_CONNECT_NOW: &str = "57P03";
const PATIENCE: Duration = Duration::from_secs(2);

struct NoPassword;

#[async_trait]
impl Prompt for NoPassword {
    async fn password(&self) -> Option<String> {
        None
    }
}

impl Endpoint {
    pub(in crate::postgres) fn database(&self) -> &str {
        &self.settings.database
    }

    /// Only the host that is copied will do, so a guest never moves on to another.
    fn attempt_for<'a>(&'a self, guest: Guest<'a>) -> Attempt<'a> {
        let address = self.hosts.in_use();
        Attempt { settings: &self.settings, address, caller: Caller::Guest(guest) }
    }

    pub(in crate::postgres) async fn admit(&self, guest: Guest<'_>) -> Result<Admission> {
        let attempt = self.attempt_for(guest);
        let failure = match attempt.log_in().await {
            Ok(login) => return Ok(Admission::Admitted(login.into_admitted(attempt.address))),
            Err(failure) => failure,
        };
        match failure.cause {
            Cause::Refused(refusal) if refusal.field('C') != CANNOT_CONNECT_NOW => {
                Ok(Admission::Refused(refusal.to_bytes()))
            }
            Cause::Unmet(demand) => Ok(Admission::Unmet(demand.into())),
            Cause::Refused(_) | Cause::Connection => Err(failure.error),
        }
    }

    pub(in crate::postgres) async fn is_reachable(&self) -> bool {
        let parameters = &startup_parameters(&self.settings, Protocol::Queries);
        let guest = Guest { user: &self.settings.user, parameters, prompt: &NoPassword };
        match within(PATIENCE, self.admit(guest)).await {
            Ok(Admission::Admitted(mut admitted)) => {
                send(&mut admitted.stream, Some(b'X'), &[]).await.is_ok()
            }
            outcome => outcome.is_ok(),
        }
    }

    /// Returns once the server has acted on the request, which it shows by closing the connection.
    pub(in crate::postgres) async fn cancel(&self, key: &[u8]) -> Result<()> {
        let attempt = self.attempt_for(Guest { user: "", parameters: &[], prompt: &NoPassword });
        let encryption = match self.settings.encryption {
            Use::IfRefusedWithout => Use::Never,
            encryption => encryption,
        };
        let request = [&CANCEL_REQUEST.to_be_bytes(), key].concat();
        within(PATIENCE, async {
            let mut stream = attempt.open(encryption).await?.stream;
            send(&mut stream, None, &request).await.map_err(unavailable)?;
            // It may close with no word of TLS.
            drop(stream.read_u8().await);
            Ok(())
        })
        .await
    }
}
