//! Choosing among a URL's hosts, and giving sqlx a connection to the one that serves.

use std::path::Path;

use futures::TryFutureExt;
use nearcopy_core::backend::blocking;
use nearcopy_core::{Result, backend};
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgConnection, PgSslMode};

use super::login::{Attempt, Caller, Login, Protocol};
use super::password;
use super::settings::{Settings, Target};
use crate::error::unavailable;
use crate::network::{Address, Hosts, Leave, Pace, Relay, ServerUrl, Tenure};

const ABOUT: &str = "
    SELECT concat_ws(' ', pg_backend_pid(), pg_is_in_recovery(), current_setting('transaction_read_only'))";

/// Where a server is, and how to log in to it.
pub(in crate::postgres) struct Endpoint {
    pub(super) settings: Settings,
    pub(super) hosts: Hosts,
    pub(in crate::postgres) warnings: Vec<String>,
}

/// A login on a server of the kind that the URL asks for.
pub(in crate::postgres) struct Reached<'a> {
    pub(in crate::postgres) login: Login,
    pub(in crate::postgres) process: String,
    /// Whether another server process may answer the next transaction.
    pub(in crate::postgres) is_pooled: bool,
    pub(in crate::postgres) address: &'a Address,
    password: Option<String>,
}

impl Reached<'_> {
    /// The one that the master's own client would get.
    pub(in crate::postgres) fn time_zone(&self) -> Option<String> {
        self.login.setting("TimeZone")
    }
}

impl Endpoint {
    /// `password` takes the place of any other.
    pub(in crate::postgres) fn new(mut url: ServerUrl, password: Option<String>) -> Result<Self> {
        let (mut settings, addresses) = Settings::take(&mut url)?;
        settings.password = password.or(settings.password);
        Ok(Self { settings, hosts: Hosts::new(addresses), warnings: url.finish()? })
    }

    /// The endpoint of another URL, with the password of this one unless it has its own.
    pub(in crate::postgres) fn beside(&self, mut url: ServerUrl) -> Result<Self> {
        let password = url.take(&["password"]).or_else(|| self.settings.password.clone());
        Self::new(url, password)
    }

    pub(in crate::postgres) fn describe(&self) -> backend::Login {
        let Settings { user, database, .. } = &self.settings;
        backend::Login {
            user: user.clone(),
            database: database.clone(),
            schema: "public".into(),
            hosts: self.hosts.list(),
        }
    }

    pub(in crate::postgres) fn application(&self) -> &str {
        &self.settings.application
    }

    pub(in crate::postgres) async fn reach(
        &self,
        protocol: Protocol,
    ) -> Result<(Reached<'_>, Tenure)> {
        let first = |target| {
            let leave = if target == Target::Any { Leave::WhenGone } else { Leave::OnAnyFailure };
            self.hosts.first(leave, move |address| self.reach_at(address, target, protocol))
        };
        match self.settings.target {
            Target::PreferStandby => first(Target::Standby).or_else(|_| first(Target::Any)).await,
            target => first(target).await,
        }
    }

    async fn reach_at<'a>(
        &self,
        address: &'a Address,
        target: Target,
        protocol: Protocol,
    ) -> Result<Reached<'a>> {
        let password = self.password_for(address).await?;
        let caller = Caller::Own { password: password.as_deref(), protocol };
        let mut login = Attempt { settings: &self.settings, address, caller }.log_in().await?;

        let about = login.ask(ABOUT).await?;
        let [process, in_recovery, read_only] = [0, 1, 2].map(|at| about.split(' ').nth(at));
        let misfit = match (target, in_recovery == Some("t"), read_only == Some("on")) {
            (Target::ReadWrite, _, true) => Some("read-only"),
            (Target::ReadOnly, _, false) => Some("not read-only"),
            (Target::Primary, true, _) => Some("a standby"),
            (Target::Standby, false, _) => Some("no standby"),
            _ => None,
        };
        if let Some(misfit) = misfit {
            login.close().await?;
            return Err(unavailable(format_args!("it is {misfit}, against target_session_attrs")));
        }

        let process = process.unwrap_or_default().to_owned();
        let is_pooled =
            login.claimed_process().is_none_or(|claimed| claimed.to_string() != process);
        Ok(Reached { login, process, is_pooled, address, password })
    }

    async fn password_for(&self, address: &Address) -> Result<Option<String>> {
        let Settings { password, password_file, database, user, .. } = &self.settings;
        let (None, Some(file)) = (password, password_file.clone()) else {
            return Ok(password.clone());
        };
        let (hosts, port) = match address {
            Address::Tcp { name, port, .. } => (vec![name.clone()], *port),
            Address::Socket(path) => {
                let directory = path.parent().unwrap_or(path).display().to_string();
                (vec![directory, "localhost".into()], socket_port(path))
            }
        };
        let (database, user) = (database.clone(), user.clone());
        let look_up = move |host: &String| {
            password::look_up(&file, [host, &port.to_string(), &database, &user])
        };
        blocking(move || Ok(hosts.iter().find_map(look_up))).await
    }

    /// A connection of sqlx to the server that was reached.
    pub(in crate::postgres) async fn driver(&self, reached: Reached<'_>) -> Result<PgConnection> {
        let Reached { login, is_pooled, address, password, .. } = reached;
        let options = PgConnectOptions::new_without_pgpass()
            .ssl_mode(PgSslMode::Disable)
            .username(&self.settings.user)
            .database(&self.settings.database)
            .application_name(&self.settings.application)
            .disable_statement_logging();

        // Where sqlx can make the same connection by itself, that saves a hop for each statement.
        let is_plain = !login.is_encrypted
            && !is_pooled
            // Behind a balancer, the next connection may reach a server of another kind.
            && self.settings.target == Target::Any
            && self.settings.options.is_empty()
            && options.get_options().is_none()
            && password.iter().flat_map(|text| text.chars()).all(|c| matches!(c, ' '..='~'))
            && self.settings.user.chars().all(|c| c.is_ascii_graphic() && !matches!(c, ',' | '='));
        if is_plain && let Some(options) = aimed_at(options.clone(), address) {
            login.close().await?;
            let options = options.password(&password.unwrap_or_default());
            return options.connect().await.map_err(unavailable);
        }

        // A program that is lent the connection must prepare no statement that outlasts its use.
        let options = if is_pooled { options.statement_cache_capacity(0) } else { options };
        let relay = Relay::open().await?;
        let options = options.host(Relay::HOST).hostaddr([127, 0, 0, 1]).port(relay.port);
        let options = options.password(&relay.secret);
        let driver = options.connect().map_err(unavailable);
        futures::try_join!(login.hand_over(&relay, Pace::AtOnce), driver).map(|((), driver)| driver)
    }
}

/// `options` for `address`, unless sqlx would let the environment send it elsewhere.
fn aimed_at(options: PgConnectOptions, address: &Address) -> Option<PgConnectOptions> {
    match address {
        _ if std::env::var_os("PGHOSTADDR").is_some() => None,
        Address::Tcp { host, port, .. } => Some(options.host(host).port(*port)),
        Address::Socket(path) => Some(options.socket(path.parent()?).port(socket_port(path))),
    }
}

/// The port that ends the name of a socket.
fn socket_port(path: &Path) -> u16 {
    path.extension().and_then(|port| port.to_str()?.parse().ok()).unwrap_or_default()
}
