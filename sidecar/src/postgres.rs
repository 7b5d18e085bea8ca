//! Listening for PostgreSQL's clients, and handing them to the front.

use std::sync::Arc;
use std::time::Duration;

use futures::future::select_all;
use nearcopy_config::Config;
use nearcopy_core::backend::{Budget, GatewayCapability};
use nearcopy_core::{Error, Repository, RepositoryExt, Result};
use nearcopy_wire::{Front, FrontOptions};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::net::{Certificate, Socket, Threads, resolve};
use crate::stacks::Stacks;

/// How long a stop waits for the transactions under way.
const DRAIN: Duration = Duration::from_secs(10);
/// How many connections past the limit are heard, since one may be a cancel request.
const EXTRA: usize = 64;
const PROTOCOL: &str = "postgresql";

/// Checks the front's settings without taking its addresses.
pub(crate) async fn check(config: &Config, stacks: &impl Stacks) -> Result<()> {
    if config.pg_listen.is_empty() {
        return Ok(());
    }
    if stacks.master(config)?.capability::<dyn GatewayCapability>().is_none() {
        return Err(Error::invalid(
            "--pg-listen needs a PostgreSQL master, to which it passes on what the copy cannot answer",
        ));
    }
    if !config.follow && config.fleet.is_none() {
        return Err(Error::invalid(
            "--pg-listen needs --follow, since only the change feed brings its clients' writes to the copy",
        ));
    }
    for address in &config.pg_listen {
        if config.tls_cert.is_none()
            && resolve(address).await?.iter().any(|address| !address.ip().is_loopback())
        {
            tracing::warn!(
                "without tls_cert and tls_key, {address} lets in only clients on this host"
            );
        }
    }
    Ok(())
}

pub(crate) struct Listeners(Vec<Socket>);

impl Listeners {
    pub(crate) async fn bind(config: &Config) -> Result<Self> {
        let mut sockets = Vec::new();
        for address in &config.pg_listen {
            let socket = Socket::bind(address, "--pg-listen").await?;
            tracing::info!("PostgreSQL clients connect to {}", socket.address);
            sockets.push(socket);
        }
        Ok(Self(sockets))
    }

    /// There is none unless an address is given for it.
    pub(crate) fn start_front(
        &self,
        repository: Arc<dyn Repository>,
        config: &Config,
        certificate: Option<&Arc<Certificate>>,
        budget: &Arc<Budget>,
    ) -> Result<Option<Arc<Front>>> {
        if self.0.is_empty() {
            return Ok(None);
        }
        let mut options = FrontOptions::default();
        options.max_stale = config.pg_max_stale;
        options.login_keep = config.pg_login_keep;
        options.query_timeout = config.query_timeout;
        options.max_sessions = config.max_connections;
        options.budget = budget.clone();
        options.client_timeout = config.client_timeout;
        options.tls =
            certificate.map(|certificate| certificate.acceptor(&[PROTOCOL])).transpose()?;
        Front::start(repository, options).map(|front| Some(front.into()))
    }

    /// Serves until `closing` is cancelled, and then lets the transactions under way finish.
    pub(crate) async fn serve(
        &self,
        front: Option<Arc<Front>>,
        threads: &Threads,
        config: &Config,
        closing: &CancellationToken,
    ) {
        let Some(front) = front else { return };
        let mut sessions = JoinSet::new();
        loop {
            let accept =
                async { select_all(self.0.iter().map(|socket| Box::pin(socket.accept()))).await.0 };
            tokio::select! {
                biased;
                () = closing.cancelled() => break,
                Some(_) = sessions.join_next() => {}
                (accepted, home) = threads.deal(accept) => match accepted {
                    Ok((client, origin)) if sessions.len() < config.max_connections + EXTRA => {
                        let front = front.clone();
                        sessions.spawn_on(async move { front.serve(client, origin).await }, home);
                    }
                    Ok(_) => {}
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a connection");
                        tokio::time::sleep(Duration::from_millis(200)).await;
                    }
                },
            }
        }

        front.stop();
        if tokio::time::timeout(DRAIN, async { while sessions.join_next().await.is_some() {} })
            .await
            .is_err()
        {
            tracing::warn!(
                sessions = sessions.len(),
                "closing PostgreSQL sessions that did not finish"
            );
        }
        sessions.shutdown().await;
    }
}
