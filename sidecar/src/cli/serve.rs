//! `serve`: the life of a sidecar, from its first log line to a clean stop.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use nearcopy_config::Config;
use nearcopy_core::backend::{Budget, blocking};
use nearcopy_core::capability::{HealthCapability, ShutdownCapability};
use nearcopy_core::{Repository, RepositoryExt, Result};
use tokio_util::sync::CancellationToken;

use super::args::Settings;
use super::logging::{self, Levels, Log};
use super::reload::Reloadable;
use super::signals::{Hangups, Signals};
use crate::http::{Context, Listener, Metrics, openapi_document, route_names, serve};
use crate::net::Threads;
use crate::postgres;
use crate::service::{Grants, Tokens, default_schema, tables_unknown_to_tokens};
use crate::stacks::Stacks;

/// The free space that a failed store needs before it is opened again.
const HEADROOM: usize = 8 << 20;

/// Serves until a signal comes. `when_ready` gets the URL once the tables can be read.
///
/// `config` is read again from `settings` at each SIGHUP. Without them, that ends the process.
pub(super) async fn run(
    config: &Config,
    settings: Option<&Settings>,
    stacks: &impl Stacks,
    when_ready: impl FnOnce(&str),
) -> Result<()> {
    config.master_url()?;
    let levels = Levels::of(config)?;
    let warnings = logging::warnings(config, &levels);
    let log = Log::start(levels, config.log_format);
    warnings.iter().for_each(|warning| logging::warn(warning));
    postgres::check(config, stacks).await?;
    raise_limit_on_files();

    let signals = Signals::listen()?;
    let hangups = settings.map(|_| Hangups::listen()).transpose()?;
    let metrics = Arc::new(Metrics::install(route_names())?);
    let http = Listener::bind(config).await?;
    let postgres = postgres::Listeners::bind(config).await?;
    let repository = stacks.start(config).await?;
    let threads = Threads::start().await?;

    let schema = default_schema(&*repository);
    let tokens = Tokens::new(Grants::new(config, &schema)?);
    let certificate = http.certificate.clone();
    let reloadable =
        Reloadable { config, schema: &schema, log, tokens: tokens.clone(), certificate };
    let reloading = async {
        if let Some((settings, hangups)) = settings.zip(hangups) {
            reloadable.follow(settings, hangups).await;
        }
        std::future::pending().await
    };

    let memory = usize::try_from(config.request_memory.as_u64()).unwrap_or(usize::MAX);
    let budget = Budget::new(memory, config.query_timeout);
    tracing::info!("listening on {}", http.url);
    let sidecar = Sidecar { config, http, postgres, threads, tokens, budget, metrics };
    tokio::select! {
        ended = sidecar.serve(repository, stacks, signals, when_ready) => ended,
        never = reloading => never,
    }
}

fn raise_limit_on_files() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource::Nofile, Rlimit, getrlimit, setrlimit};
        let maximum = getrlimit(Nofile).maximum;
        if let Err(error) = setrlimit(Nofile, Rlimit { current: maximum, maximum }) {
            tracing::debug!(%error, "cannot raise the limit on open files");
        }
    }
}

/// What stays when a store that has failed is opened again.
struct Sidecar<'a> {
    config: &'a Config,
    http: Listener,
    postgres: postgres::Listeners,
    threads: Threads,
    tokens: Tokens,
    budget: Arc<Budget>,
    metrics: Arc<Metrics>,
}

impl Sidecar<'_> {
    async fn serve(
        &self,
        mut repository: Arc<dyn Repository>,
        stacks: &impl Stacks,
        mut signals: Signals,
        when_ready: impl FnOnce(&str),
    ) -> Result<()> {
        let mut when_ready = Some(when_ready);
        loop {
            let health = repository.require::<dyn HealthCapability>()?;
            let shutdown = repository.require::<dyn ShutdownCapability>()?;
            let announce = async {
                health.ready().await;
                tables_unknown_to_tokens(self.config, &*repository)
                    .iter()
                    .for_each(|finding| logging::warn(&finding.message));
                when_ready.take().into_iter().for_each(|tell| tell(&self.http.url));
                std::future::pending().await
            };
            let end = async {
                tokio::select! {
                    () = signals.next() => true,
                    () = can_recover(&*health, self.config) => false,
                    never = announce => never,
                }
            };

            let is_stopping = self.serve_until(&repository, end).await?;
            let stopped = shutdown.shutdown().await;
            if is_stopping {
                tracing::info!("stopped");
                return stopped;
            }
            // Dropping the stack any sooner would end its background work as a crash does.
            drop((health, shutdown, repository));
            repository = reopen(self.config, stacks).await?;
        }
    }

    /// Runs both fronts, and after `end` lets their clients finish.
    async fn serve_until<T>(
        &self,
        repository: &Arc<dyn Repository>,
        end: impl Future<Output = T>,
    ) -> Result<T> {
        let Self { config, http, postgres, threads, tokens, budget, metrics } = self;
        let front =
            postgres.start_front(repository.clone(), config, http.certificate.as_ref(), budget)?;
        let context = Context::new(
            repository.clone(),
            front.clone(),
            config,
            tokens.clone(),
            budget.clone(),
            metrics.clone(),
            openapi_document()?,
        )?;

        let closing = CancellationToken::new();
        let end = end.inspect(|_| closing.cancel());
        let (reason, ()) = tokio::join!(
            serve(http, threads, context, end),
            postgres.serve(front, threads, config, &closing)
        );
        Ok(reason)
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
