//! `serve`: the life of a sidecar, from its first log line to a clean stop.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use nearcopy_config::Config;
use nearcopy_core::backend::blocking;
use nearcopy_core::capability::{HealthCapability, ShutdownCapability};
use nearcopy_core::{Repository, RepositoryExt, Result};
use tokio_util::sync::CancellationToken;

use super::logging::{self, Levels};
use super::signals::Signals;
use crate::http::{Listener, Metrics, route_names, serve};
use crate::net::Threads;
use crate::postgres;
use crate::stacks::Stacks;

/// The free space that a failed store needs before it is opened again.
const HEADROOM: usize = 8 << 20;

/// Serves until a signal comes. `when_ready` gets the URL once the tables can be read.
pub(super) async fn run(
    config: &Config,
    stacks: &impl Stacks,
    when_ready: impl FnOnce(&str),
) -> Result<()> {
    config.master_url()?;
    let levels = Levels::of(config)?;
    let warnings = logging::warnings(config, &levels);
    logging::start(levels, config.log_format);
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    postgres::check(config, stacks).await?;
    #[cfg(unix)]
    {
        use rustix::process::{Resource::Nofile, Rlimit, getrlimit, setrlimit};
        let maximum = getrlimit(Nofile).maximum;
        if let Err(error) = setrlimit(Nofile, Rlimit { current: maximum, maximum }) {
            tracing::debug!(%error, "cannot raise the limit on open files");
        }
    }
    let (mut signals, metrics, listener) = (
        Signals::listen()?,
        Arc::new(Metrics::install(route_names())?),
        Listener::bind(config).await?,
    );
    let postgres = postgres::Listeners::bind(config).await?;
    let (mut repository, mut when_ready) = (stacks.start(config).await?, Some(when_ready));
    let threads = Threads::start().await?;
    tracing::info!("listening on {}", listener.url);
    loop {
        let (health, shutdown) = (
            repository.require::<dyn HealthCapability>()?,
            repository.require::<dyn ShutdownCapability>()?,
        );
        let announce = async {
            health.ready().await;
            when_ready.take().into_iter().for_each(|tell| tell(&listener.url));
            std::future::pending().await
        };
        let closing = CancellationToken::new();
        let end = async {
            let _closing = closing.drop_guard_ref();
            tokio::select! {
                () = signals.next() => true,
                () = can_recover(&*health, config) => false,
                never = announce => never,
            }
        };

        let front = postgres.start_front(repository.clone(), config)?;
        let http = serve(
            &listener,
            &threads,
            repository.clone(),
            front.clone(),
            config,
            metrics.clone(),
            end,
        );
        let wire = postgres.serve(front, &threads, config, &closing).map(Ok);
        let (stopping, ()) = tokio::try_join!(http, wire)?;
        let stopped = shutdown.shutdown().await;
        if stopping {
            tracing::info!("stopped");
            return stopped;
        }
        // Dropping the stack any sooner would end its background work as a crash does.
        drop((health, shutdown, repository));
        repository = reopen(config, stacks).await?;
    }
}

/// Waits until the store has failed, and the disk takes writes again. Reads go on meanwhile.
async fn can_recover(health: &dyn HealthCapability, config: &Config) {
    let mut told = false;
    loop {
        tokio::time::sleep(Duration::from_secs(2)).await;
        let Some(cause) = health.status().storage_error else { continue };
        if !std::mem::replace(&mut told, true) {
            tracing::error!(
                "the local store has failed, so writes are refused until the disk works again: {cause}"
            );
        }
        let directory = config.data.clone();
        let trial = blocking(move || {
            let mut file = tempfile::tempfile_in(directory)?;
            file.write_all(&vec![1; HEADROOM])?;
            Ok(file.sync_all()?)
        });
        if trial.await.is_ok() {
            return tracing::warn!("opening the local store again");
        }
    }
}

async fn reopen(config: &Config, stacks: &impl Stacks) -> Result<Arc<dyn Repository>> {
    // The last tasks of the old stack hold the directory until their work is over.
    let mut patient = config.clone();
    patient.handover = Some(Duration::from_secs(120));
    stacks.start(&patient).await
}
