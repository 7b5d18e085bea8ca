//! Choosing among a URL's hosts, and giving a driver a connection to the one that serves.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nearcopy_core::Result;

use super::handshake::Greeted;
use super::settings::{Settings, SslMode};
use crate::error::unavailable;
use crate::network::{Address, Hosts, Relay, ServerUrl, Tenure};

/// Where a server is, and how to log in to it.
pub(in crate::mysql) struct Endpoint {
    settings: Settings,
    hosts: Hosts,
    /// Whether the last greeting offered no TLS, so that a relay would only cost time.
    lacks_tls: AtomicBool,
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
        Ok(Self { settings, hosts, lacks_tls: AtomicBool::new(false), warnings: url.finish()? })
    }

    /// The endpoint of another URL, with the password of this one unless it has its own.
    pub(in crate::mysql) fn beside(&self, mut url: ServerUrl) -> Result<Self> {
        let password = url.take(&["password"]).or_else(|| self.settings.password.clone());
        Self::new(url, password)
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
        self.hosts.first(|address| self.connect_to(address, &driver)).await
    }

    async fn connect_to<'a, T, F>(
        &'a self,
        address: &Address,
        driver: impl Fn(Dial<'a>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let Settings { user, password, ssl_mode, tls_name, .. } = &self.settings;
        let password = password.as_deref();
        let is_plain = match (ssl_mode, address) {
            (SslMode::Disabled, _) | (SslMode::Preferred, Address::Socket(_)) => true,
            (SslMode::Preferred, Address::Tcp { .. }) => self.lacks_tls.load(Relaxed),
            _ => false,
        };
        if is_plain {
            // A server gains TLS by a restart, which fails a login or two, so the next one looks again.
            let direct = driver(Dial { address: address.clone(), user: user.clone(), password });
            return direct.await.inspect_err(|_| self.lacks_tls.store(false, Relaxed));
        }

        let greeted = Greeted::by(address.dial().await?).await?;
        self.lacks_tls.store(!greeted.offers_tls, Relaxed);
        if !greeted.offers_tls && *ssl_mode >= SslMode::Required {
            return Err(unavailable("the server does not offer TLS"));
        }

        let name = match (tls_name, address) {
            (Some(name), _) | (None, Address::Tcp { name, .. }) => name,
            (None, Address::Socket(_)) => "localhost",
        };
        let relay = Relay::open().await?;
        let relayed =
            driver(Dial { address: relay.address(), user: relay.secret.clone(), password });
        let handed_over = greeted.hand_over(&relay, &self.settings, name);
        futures::try_join!(handed_over, relayed).map(|((), connection)| connection)
    }
}
