//! Choosing among a URL's hosts, and giving a driver a connection to the one that serves.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nearcopy_core::Result;
use nearcopy_core::backend::Login;

use super::handshake::{Channel, Greeted};
use super::settings::{Settings, SslMode};
use crate::error::unavailable;
use crate::network::{Address, Hosts, Leave, Relay, ServerUrl, Tenure};

/// Where a server is, and how to log in to it.
pub(in crate::mysql) struct Endpoint {
    settings: Settings,
    hosts: Hosts,
    /// Whether the last login through a relay needed no TLS, so that another would only cost time.
    is_plain: AtomicBool,
    pub(in crate::mysql) warnings: Vec<String>,
}

/// What a driver is to connect to, with no TLS of its own.
pub(in crate::mysql) struct Dial<'a> {
    pub(in crate::mysql) address: Address,
    pub(in crate::mysql) user: String,
    pub(in crate::mysql) password: Option<&'a str>,
}

impl Endpoint {
    /// `password` takes the place of any other.
    pub(in crate::mysql) fn new(mut url: ServerUrl, password: Option<String>) -> Result<Self> {
        let (mut settings, addresses) = Settings::take(&mut url)?;
        settings.password = password.or(settings.password);
        let hosts = Hosts::new(addresses);
        Ok(Self { settings, hosts, is_plain: AtomicBool::new(false), warnings: url.finish()? })
    }

    /// The endpoint of another URL, with the password of this one unless it has its own.
    pub(in crate::mysql) fn beside(&self, mut url: ServerUrl) -> Result<Self> {
        let password = url.take(&["password"]).or_else(|| self.settings.password.clone());
        Self::new(url, password)
    }

    pub(in crate::mysql) fn describe(&self) -> Login {
        let database = self.database().unwrap_or_default().to_owned();
        Login {
            user: self.settings.user.clone(),
            schema: database.clone(),
            database,
            hosts: self.hosts.list(),
        }
    }

    pub(in crate::mysql) fn database(&self) -> Option<&str> {
        self.settings.database.as_deref()
    }

    /// What `driver` makes of the first host that it can log in to.
    pub(in crate::mysql) async fn connect<'a, T, F>(
        &'a self,
        driver: impl Fn(Dial<'a>) -> F,
    ) -> Result<(T, Tenure)>
    where
        F: Future<Output = Result<T>>,
    {
        self.hosts.first(Leave::WhenGone, |address| self.connect_to(address, &driver)).await
    }

    async fn connect_to<'a, T, F>(
        &'a self,
        address: &Address,
        driver: impl Fn(Dial<'a>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let Settings { user, password, ssl_mode, .. } = &self.settings;
        let password = password.as_deref();
        let direct = || driver(Dial { address: address.clone(), user: user.clone(), password });
        if *ssl_mode == SslMode::Disabled && matches!(address, Address::Tcp { .. }) {
            return direct().await;
        }
        if self.is_plain.load(Relaxed) {
            match direct().await {
                // A server that has restarted may have TLS now, or want the password itself on its socket.
                Err(_) => self.is_plain.store(false, Relaxed),
                connected => return connected,
            }
        }

        let greeted = Greeted::by(address.dial().await?).await?;
        let channel = self.channel(address, greeted.offers_tls)?;
        let relay = Relay::open().await?;
        let relayed =
            driver(Dial { address: relay.address(), user: relay.secret.clone(), password });
        let ((), connection) =
            futures::try_join!(greeted.hand_over(&relay, &self.settings, channel), relayed)?;

        self.is_plain
            .store(!matches!(channel, Channel::Tls { .. }) && self.hosts.are_one(), Relaxed);
        Ok(connection)
    }

    fn channel<'a>(&'a self, address: &'a Address, offers_tls: bool) -> Result<Channel<'a>> {
        let tls = |host| Channel::Tls { name: self.settings.tls_name.as_deref().unwrap_or(host) };
        match (address, self.settings.ssl_mode >= SslMode::Required) {
            (Address::Socket(_), false) => Ok(Channel::Socket),
            (Address::Socket(_), true) if offers_tls => Ok(tls("localhost")),
            (Address::Tcp { name, .. }, _) if offers_tls => Ok(tls(name)),
            (Address::Tcp { .. }, false) => Ok(Channel::Plain),
            (_, true) => Err(unavailable("the server does not offer TLS")),
        }
    }
}
