//! The connection to the broker, the names used there, and requests to other members.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::{Client, ConnectOptions, Event, Request, RequestErrorKind, Subscriber};
use nearcopy_core::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::address::{Address, Secret};
use crate::FleetOptions;
use crate::format::{self, Answer, Ask, Reply};

/// How long the broker has to answer one call.
pub(super) const TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT_EVERY: Duration = Duration::from_millis(250);
/// The client gives a connection up after a few pings without an answer.
const PING_EVERY: Duration = Duration::from_secs(2);
/// Room for the headers of a message.
const OVERHEAD: usize = 256;
const MAX_MESSAGE: usize = 1 << 20;

pub(crate) fn unavailable(cause: impl Display) -> Error {
    ErrorKind::Busy.because(cause.to_string())
}

/// Why a request has no answer.
pub(crate) enum Unanswered {
    /// Nobody is connected who could give one.
    Nobody,
    Failed(Error),
}

impl From<Error> for Unanswered {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Unanswered> for Error {
    fn from(unanswered: Unanswered) -> Self {
        match unanswered {
            Unanswered::Nobody => unavailable("the fleet has no relay"),
            Unanswered::Failed(error) => error,
        }
    }
}

pub(crate) struct Broker {
    pub(crate) options: FleetOptions,
    address: Address,
    /// Once made, it connects again by itself.
    client: OnceCell<Client>,
    /// What the server or the client has last complained of, on the present connection.
    complaint: Arc<Mutex<Option<String>>>,
}

impl Broker {
    pub(crate) fn new(options: FleetOptions) -> Result<Self> {
        options.check()?;
        let address = Address::parse(&options.url)?;
        let (certificate, key) = options.tls_identity.clone().unzip();
        let files = [
            ("fleet_credentials", &options.credentials),
            ("fleet_tls_ca", &options.tls_ca),
            ("fleet_tls_cert", &certificate),
            ("fleet_tls_key", &key),
        ];
        files.into_iter().try_for_each(|(setting, file)| require_readable(setting, file))?;
        Ok(Self { options, address, client: OnceCell::new(), complaint: Arc::default() })
    }

    pub(crate) fn hosts(&self) -> String {
        self.address.hosts()
    }

    pub(crate) fn is_up(&self) -> bool {
        self.client.get().is_some_and(|client| client.connection_state() == State::Connected)
    }

    /// Fails at once while there is no connection, so that nothing queues up for a later one.
    pub(crate) async fn client(&self) -> Result<&Client> {
        let client = self.client.get_or_try_init(|| self.connect()).await?;
        if self.is_up() { Ok(client) } else { Err(self.trouble("the connection is lost")) }
    }

    async fn connect(&self) -> Result<Client> {
        let FleetOptions { member, credentials, tls_ca, tls_identity, .. } = &self.options;
        let complaint = self.complaint.clone();
        let hear = move |event| {
            match event {
                Event::Connected => *complaint.lock() = None,
                Event::ServerError(error) => *complaint.lock() = Some(error.to_string()),
                Event::ClientError(error) => *complaint.lock() = Some(error.to_string()),
                _ => {}
            }
            std::future::ready(())
        };

        let mut options = ConnectOptions::new()
            .name(format!("nearcopy {member}"))
            .connection_timeout(TIMEOUT)
            .ping_interval(PING_EVERY)
            .reconnect_delay_callback(|attempt| RECONNECT_EVERY * u32::from(attempt > 1))
            .require_tls(self.address.needs_tls || tls_ca.is_some() || tls_identity.is_some())
            .event_callback(hear);
        options = match &self.address.secret {
            Some(Secret::Password { user, password }) => {
                options.user_and_password(user.clone(), password.clone())
            }
            Some(Secret::Token(token)) => options.token(token.clone()),
            None => options,
        };
        if let Some(file) = credentials {
            let unusable = |_| Error::invalid("fleet_credentials is not a NATS credentials file");
            options = options.credentials_file(file).await.map_err(unusable)?;
        }
        if let Some(file) = tls_ca {
            options = options.add_root_certificates(file.clone());
        }
        if let Some((certificate, key)) = tls_identity {
            options = options.add_client_certificate(certificate.clone(), key.clone());
        }

        let connect = options.connect(&self.address.servers[..]);
        let limit = TIMEOUT * (self.address.servers.len() as u32 + 1);
        let late = |_| self.trouble("it does not answer");
        tokio::time::timeout(limit, connect)
            .await
            .map_err(late)?
            .map_err(|error| self.trouble(error))
    }

    pub(super) fn trouble(&self, cause: impl Display) -> Error {
        let complaint = self.complaint.lock().clone();
        let complaint = complaint.map(|complaint| format!(" ({complaint})")).unwrap_or_default();
        unavailable(format_args!("the broker at {}: {cause}{complaint}", self.hosts()))
    }

    pub(super) async fn call<T, E: Display>(
        &self,
        call: impl IntoFuture<Output = Result<T, E>>,
    ) -> Result<T> {
        match tokio::time::timeout(TIMEOUT, call).await {
            Ok(result) => result.map_err(|error| self.trouble(error)),
            Err(_) => Err(self.trouble("it does not answer")),
        }
    }

    /// The most bytes that one message can carry.
    pub(crate) fn room(&self) -> usize {
        let limit = self.client.get().map_or(MAX_MESSAGE, Client::max_payload);
        let share_of_log = usize::try_from(self.options.log_size / 16).unwrap_or(usize::MAX);
        limit.min(MAX_MESSAGE).min(share_of_log).saturating_sub(OVERHEAD).max(OVERHEAD)
    }

    pub(super) fn subject(&self, part: impl Display) -> String {
        format!("nearcopy.{}.{part}", self.options.name)
    }

    /// Each term has its own, so a relay that has been replaced is asked nothing.
    fn relay_subject(&self, term: u64) -> String {
        self.subject(format_args!("relay.{term:016x}"))
    }

    pub(crate) async fn listen_as_relay(&self, term: u64) -> Result<Subscriber> {
        self.call(self.client().await?.subscribe(self.relay_subject(term))).await
    }

    pub(crate) async fn listen_as_member(&self) -> Result<Subscriber> {
        self.call(self.client().await?.subscribe(self.subject("members"))).await
    }

    pub(crate) async fn reply(&self, to: &async_nats::Message, bytes: Vec<u8>) -> Result<()> {
        let Some(inbox) = to.reply.clone() else { return Ok(()) };
        self.call(self.client().await?.publish(inbox, bytes.into())).await
    }

    pub(crate) async fn ask(
        &self,
        term: u64,
        ask: &Ask,
        limit: Duration,
    ) -> Result<Answer, Unanswered> {
        let reply = self.request(self.relay_subject(term), format::encode(ask)?, limit).await?;
        let refused = |cause| unavailable(format_args!("on the relay: {cause}"));
        Ok(format::decode::<Reply>(&reply)?.map_err(refused)?)
    }

    /// The first answer of any member that runs.
    pub(crate) async fn ask_members(&self) -> Result<bytes::Bytes, Unanswered> {
        self.request(self.subject("members"), Vec::new(), TIMEOUT).await
    }

    async fn request(
        &self,
        subject: String,
        bytes: Vec<u8>,
        limit: Duration,
    ) -> Result<bytes::Bytes, Unanswered> {
        let request = Request::new().payload(bytes.into()).timeout(None);
        match tokio::time::timeout(limit, self.client().await?.send_request(subject, request)).await
        {
            Ok(Ok(reply)) => Ok(reply.payload),
            Ok(Err(error)) if error.kind() == RequestErrorKind::NoResponders => {
                Err(Unanswered::Nobody)
            }
            Ok(Err(error)) => Err(self.trouble(error).into()),
            Err(_) => Err(unavailable("the relay does not answer").into()),
        }
    }
}

fn require_readable(setting: &str, file: &Option<PathBuf>) -> Result<()> {
    let Some(file) = file else { return Ok(()) };
    let unreadable = |error| Error::invalid(format!("{setting}: {}: {error}", file.display()));
    std::fs::File::open(file).map(drop).map_err(unreadable)
}
