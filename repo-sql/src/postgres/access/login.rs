//! Logging in to one server.

use std::io;

use nearcopy_core::backend::{Admitted, Guest, Proof, blocking};
use nearcopy_core::{Error, Result};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{
    ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256,
};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::encryption::Use;
use super::settings::Settings;
use super::wire::{Message, read_untagged, send, terminated};
use crate::error::{login_refused, unavailable};
use crate::network::{Address, Pace, Relay, Stream, Tls, channel_binding, pass_on};

const VERSION_3: u32 = 3 << 16;
const TLS_REQUEST: u32 = 80_877_103;
/// A server reports about fifteen settings.
const MAX_GREETING: usize = 256;

/// The numbers of the messages that ask for a password.
mod request {
    pub(super) const NONE: u32 = 0;
    pub(super) const CLEARTEXT: u32 = 3;
    pub(super) const MD5: u32 = 5;
    pub(super) const SASL: u32 = 10;
    pub(super) const SASL_CONTINUE: u32 = 11;
    pub(super) const SASL_FINAL: u32 = 12;
}

#[derive(Clone, Copy, PartialEq)]
pub(in crate::postgres) enum Protocol {
    Queries,
    Replication,
}

/// A connection that is ready for a query.
pub(in crate::postgres) struct Login {
    stream: Stream,
    pub(super) is_encrypted: bool,
    has_given_password: bool,
    /// What the server said of itself, for the driver to hear too.
    greeting: Vec<Message>,
}

/// One try at a login.
pub(super) struct Attempt<'a> {
    pub(super) settings: &'a Settings,
    pub(super) address: &'a Address,
    pub(super) caller: Caller<'a>,
}

/// Who logs in.
pub(super) enum Caller<'a> {
    Own { password: Option<&'a str>, protocol: Protocol },
    Guest(Guest<'a>),
}

/// A connection on which nothing but TLS has been spoken.
pub(super) struct Opened {
    pub(super) stream: Stream,
    is_encrypted: bool,
    binding: Option<Vec<u8>>,
}

pub(super) struct Failure {
    pub(super) error: Error,
    pub(super) cause: Cause,
    /// Whether another try, with TLS or without, may do better.
    is_of_encryption: bool,
}

pub(super) enum Cause {
    Connection,
    /// The server sent this error.
    Refused(Message),
    /// The server asks for what cannot be given.
    Unmet(&'static str),
}

impl Failure {
    fn of_encryption(error: Error) -> Self {
        Self { is_of_encryption: true, ..error.into() }
    }

    fn unmet(demand: &'static str) -> Self {
        Self { cause: Cause::Unmet(demand), ..login_refused(demand).into() }
    }

    fn refused(message: Message) -> Self {
        let (code, text) = (message.field('C'), message.field('M'));
        let error = match code.as_str() {
            "28000" | "28P01" => login_refused(&text),
            "3D000" => unavailable(text).misconfigured(),
            _ => unavailable(text),
        };
        // With this code, no line of pg_hba.conf lets the connection in.
        Self { error, cause: Cause::Refused(message), is_of_encryption: code == "28000" }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { error, cause: Cause::Connection, is_of_encryption: false }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        unavailable(error).into()
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        failure.error
    }
}

/// A pooler refuses any setting that it does not track, so all others are made later.
pub(super) fn startup_parameters(settings: &Settings, protocol: Protocol) -> Vec<u8> {
    let Settings { user, database, application, options, .. } = settings;
    let parameters = [
        ("user", user.as_str()),
        ("database", database),
        ("application_name", application),
        ("client_encoding", "UTF8"),
        ("options", options),
        ("replication", if protocol == Protocol::Replication { "database" } else { "" }),
    ];
    let given = parameters.into_iter().filter(|(_, value)| !value.is_empty());
    given.flat_map(|(name, value)| [name, value]).chain([""]).flat_map(terminated).collect()
}

impl Attempt<'_> {
    pub(super) async fn log_in(&self) -> Result<Login, Failure> {
        let (first, second) = match (self.address, self.settings.encryption) {
            (Address::Socket(_), _) | (_, Use::Never) => (Use::Never, None),
            (_, Use::IfRefusedWithout) => (Use::Never, Some(Use::Always)),
            (_, Use::IfOffered) => (Use::IfOffered, Some(Use::Never)),
            (_, Use::Always) => (Use::Always, None),
        };

        match (self.log_in_with(first).await, second) {
            (Err(before), Some(second)) if before.is_of_encryption => {
                let outcome = self.log_in_with(second).await;
                outcome.map_err(|failure| if failure.is_of_encryption { before } else { failure })
            }
            (outcome, _) => outcome,
        }
    }

    pub(super) async fn open(&self, encryption: Use) -> Result<Opened, Failure> {
        let mut stream = self.address.dial().await?;
        if let Address::Tcp { name, .. } = self.address
            && encryption != Use::Never
        {
            if self.settings.is_tls_direct || offers_tls(&mut stream).await? {
                let connector = self.tls().connector().await?;
                let tls =
                    connector.handshake(name, stream).await.map_err(Failure::of_encryption)?;
                let binding = tls.certificate.as_ref().and_then(channel_binding);
                return Ok(Opened { stream: tls.stream, is_encrypted: true, binding });
            } else if encryption == Use::Always {
                return Err(Failure::of_encryption(unavailable("the server does not offer TLS")));
            }
        }
        Ok(Opened { stream, is_encrypted: false, binding: None })
    }

    /// The server could take nearcopy's certificate for a guest's.
    fn tls(&self) -> Tls {
        match self.caller {
            Caller::Own { .. } => self.settings.tls.clone(),
            Caller::Guest(_) => Tls { identity: None, ..self.settings.tls.clone() },
        }
    }

    async fn log_in_with(&self, encryption: Use) -> Result<Login, Failure> {
        let Opened { mut stream, is_encrypted, binding } = self.open(encryption).await?;
        let parameters = match &self.caller {
            Caller::Own { protocol, .. } => &startup_parameters(self.settings, *protocol),
            Caller::Guest(guest) => guest.parameters,
        };
        send(&mut stream, None, &[&VERSION_3.to_be_bytes(), parameters].concat()).await?;

        let mut login =
            Login { stream, is_encrypted, has_given_password: false, greeting: Vec::new() };
        self.authenticate(&mut login, binding).await?;
        loop {
            match login.receive().await? {
                Message { tag: b'Z', .. } => return Ok(login),
                message if login.greeting.len() < MAX_GREETING => login.greeting.push(message),
                _ => return Err(unexpected().into()),
            }
        }
    }

    /// The user, and the password if there is one.
    async fn credentials(&self) -> (&str, Option<String>) {
        match &self.caller {
            Caller::Own { password, .. } => (&self.settings.user, password.map(str::to_owned)),
            Caller::Guest(guest) => (guest.user, guest.prompt.password().await),
        }
    }

    async fn authenticate(
        &self,
        login: &mut Login,
        binding: Option<Vec<u8>>,
    ) -> Result<(), Failure> {
        let (kind, data) = login.receive_request().await?;
        let must_bind = self.settings.channel_binding == Use::Always;
        let binding = binding.filter(|_| self.settings.channel_binding != Use::Never);
        let offers = |mechanism: &str| {
            kind == request::SASL
                && data.split(|byte| *byte == 0).any(|name| name == mechanism.as_bytes())
        };
        if must_bind && !(binding.is_some() && offers(SCRAM_SHA_256_PLUS)) {
            let demand = "channel binding is required, and the server does not offer it";
            return Err(Failure { cause: Cause::Unmet(demand), ..unavailable(demand).into() });
        }
        if kind == request::NONE {
            return Ok(());
        }

        let (user, password) = self.credentials().await;
        let password = &password.ok_or_else(|| Failure::unmet("no password is given"))?;
        login.has_given_password = true;
        match (kind, data.first_chunk()) {
            (request::CLEARTEXT, _) => login.answer(&terminated(password)).await?,
            (request::MD5, Some(salt)) => {
                let hash = md5_hash(user.as_bytes(), password.as_bytes(), *salt);
                login.answer(&terminated(&hash)).await?;
            }
            _ if offers(SCRAM_SHA_256) || offers(SCRAM_SHA_256_PLUS) => {
                let (mechanism, binding) = match binding {
                    Some(hash) if offers(SCRAM_SHA_256_PLUS) => {
                        (SCRAM_SHA_256_PLUS, ChannelBinding::tls_server_end_point(hash))
                    }
                    Some(_) => (SCRAM_SHA_256, ChannelBinding::unrequested()),
                    None => (SCRAM_SHA_256, ChannelBinding::unsupported()),
                };
                login.scram(mechanism, ScramSha256::new(password.as_bytes(), binding)).await?;
            }
            _ => return Err(Failure::unmet("it asks for a method other than a password")),
        }
        login.expect_request(request::NONE).await.map(drop)
    }
}

async fn offers_tls(stream: &mut Stream) -> Result<bool, Failure> {
    send(stream, None, &TLS_REQUEST.to_be_bytes()).await?;
    match stream.read_u8().await? {
        b'S' => Ok(true),
        b'N' => Ok(false),
        _ => Err(unexpected().into()),
    }
}

fn unexpected() -> Error {
    unavailable("its answer is not one that PostgreSQL gives at a login")
}

impl Login {
    /// The next message, unless that is an error.
    async fn receive(&mut self) -> Result<Message, Failure> {
        let message = Message::read(&mut self.stream).await?;
        if message.tag == b'E' { Err(Failure::refused(message)) } else { Ok(message) }
    }

    async fn receive_request(&mut self) -> Result<(u32, Vec<u8>), Failure> {
        let Message { tag, body } = self.receive().await?;
        let (kind, data) =
            body.split_first_chunk().filter(|_| tag == b'R').ok_or_else(unexpected)?;
        Ok((u32::from_be_bytes(*kind), data.to_vec()))
    }

    async fn expect_request(&mut self, expected: u32) -> Result<Vec<u8>, Failure> {
        let (kind, data) = self.receive_request().await?;
        if kind == expected { Ok(data) } else { Err(unexpected().into()) }
    }

    async fn answer(&mut self, body: &[u8]) -> io::Result<()> {
        send(&mut self.stream, Some(b'p'), body).await
    }

    async fn scram(&mut self, mechanism: &str, mut scram: ScramSha256) -> Result<(), Failure> {
        let length = (scram.message().len() as u32).to_be_bytes();
        self.answer(&[&terminated(mechanism), &length[..], scram.message()].concat()).await?;

        let challenge = self.expect_request(request::SASL_CONTINUE).await?;
        let hash = move || scram.update(&challenge).map(|()| scram).map_err(unavailable);
        let mut scram = blocking(hash).await?;
        self.answer(scram.message()).await?;

        Ok(scram.finish(&self.expect_request(request::SASL_FINAL).await?)?)
    }

    /// The value that the server reported for one of its settings.
    pub(super) fn setting(&self, name: &str) -> Option<String> {
        let reports = self.greeting.iter().filter(|message| message.tag == b'S');
        reports.map(Message::texts).find(|texts| texts[0] == name)?.into_iter().nth(1)
    }

    /// The server process that it claims to be. A pooler makes one up.
    pub(super) fn claimed_process(&self) -> Option<u32> {
        let key = self.greeting.iter().find(|message| message.tag == b'K')?;
        key.body.first_chunk().copied().map(u32::from_be_bytes)
    }

    /// Runs `statements`, and returns the one value of their last row.
    pub(in crate::postgres) async fn ask(&mut self, statements: &str) -> Result<String> {
        send(&mut self.stream, Some(b'Q'), &terminated(statements)).await.map_err(unavailable)?;
        let mut value = String::new();
        loop {
            match self.receive().await {
                // The count of values and the length of the first come before it.
                Ok(Message { tag: b'D', body }) => {
                    value = String::from_utf8_lossy(body.get(6..).unwrap_or_default()).into();
                }
                Ok(Message { tag: b'Z', .. }) => return Ok(value),
                Ok(_) => {}
                Err(failure) => return Err(failure.error),
            }
        }
    }

    /// The connection, as that of a guest who reached the server at `address`.
    pub(super) fn into_admitted(self, address: &Address) -> Admitted {
        let proof = match address {
            _ if self.has_given_password => Proof::Password,
            Address::Tcp { .. } => Proof::Address,
            Address::Socket(_) => Proof::ProcessOwner,
        };
        let greeting = self.greeting.iter().flat_map(Message::to_bytes).collect();
        Admitted { stream: self.stream, greeting, proof }
    }

    /// Says goodbye, so that the server logs no complaint.
    pub(in crate::postgres) async fn close(mut self) -> Result<()> {
        send(&mut self.stream, Some(b'X'), &[]).await.map_err(unavailable)
    }

    /// Gives the connection to the driver that logs in at `relay`, with its secret as the password.
    pub(in crate::postgres) async fn hand_over(self, relay: &Relay, pace: Pace) -> Result<()> {
        let secret = &terminated(&relay.secret);
        let vet = async |mut caller: TcpStream| {
            read_untagged(&mut caller).await?;
            send(&mut caller, Some(b'R'), &request::CLEARTEXT.to_be_bytes()).await?;
            let is_driver = Message::read(&mut caller).await?.body == *secret;
            is_driver.then_some(caller).ok_or(io::ErrorKind::PermissionDenied.into())
        };
        let mut driver = relay.admit(vet).await?;

        let welcome = Message { tag: b'R', body: request::NONE.to_be_bytes().into() };
        let ready = Message { tag: b'Z', body: b"I".into() };
        for Message { tag, body } in [welcome].into_iter().chain(self.greeting).chain([ready]) {
            send(&mut driver, Some(tag), &body).await.map_err(unavailable)?;
        }
        pass_on(driver, self.stream, pace);
        Ok(())
    }
}
